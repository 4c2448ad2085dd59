package rpc

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/cometbft/cometbft/p2p"
	ctypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/eavid/eavid/client"
)

// Execution is far behind when it lags by so many heights, or by so much of the chain's time.
const (
	farBehindHeights = 200
	farBehindTime    = 5 * time.Second
)

func (s *Service) status(request *rpctypes.Context) (*ctypes.ResultStatus, error) {
	status, err := s.Env.Status(request)
	if err != nil {
		return nil, err
	}
	// CometBFT's own node runs without these two.
	status.NodeInfo.Other = p2p.DefaultNodeInfoOther{TxIndex: "off", RPCAddress: s.Env.Config.ListenAddress}
	if s.Index {
		status.NodeInfo.Other.TxIndex = "on"
	}
	behind, err := s.farBehind(request.Context(), status.SyncInfo.LatestBlockTime)
	status.SyncInfo.CatchingUp = status.SyncInfo.CatchingUp || behind
	return status, err
}

func (s *Service) farBehind(ctx context.Context, latest time.Time) (bool, error) {
	executed, ordered := s.Executor.Height(), s.Ledger.Height()
	if ordered-executed < 2 { // The first block has the genesis time, which may be long ago.
		return false, nil
	}
	waiting, err := s.Ledger.Entry(ctx, executed+2)
	if err != nil {
		return false, err
	}
	return ordered-executed >= farBehindHeights || latest.Sub(waiting.Block.Time) >= farBehindTime, nil
}

func (s *Service) daStatus(*rpctypes.Context) (*client.DAStatus, error) { return s.DAStatus(), nil }

// DAStatus returns the node's current figures.
func (s *Service) DAStatus() *client.DAStatus {
	executed := s.Executor.Height() // Before the chain, so that it is never the higher one.
	tip, chain := s.Results.Tip(), s.Ledger.Chain()
	stats := s.Keeper.Stats(chain)
	_, member := chain.Member(s.Env.PubKey.Address())
	txs, txBytes := s.Mempool.Size()
	subscribers, _ := s.Events.counts("")
	status := &client.DAStatus{
		OrderedHeight:     chain.Height(),
		ExecutedHeight:    executed,
		CheckpointHeight:  chain.State().Checkpoint.Height,
		LowestHeight:      s.lowestResults(),
		OrderedBytes:      chain.State().Ordering.OrderedBytes,
		BacklogBytes:      chain.BacklogBytes(),
		ExecutedTxs:       tip.ExecState.TotalTxs,
		ExecutedTxBytes:   tip.ExecState.TotalTxBytes,
		MempoolTxs:        int64(txs),
		MempoolBytes:      txBytes,
		KeptBytes:         stats.Kept,
		SpareBytes:        stats.Spare,
		PrunedBytes:       stats.Pruned,
		FragmentFileBytes: stats.Files,
		RepairedBatches:   stats.Repaired,
		SentBytes:         stats.SentBytes,
		ReceivedBytes:     stats.ReceivedBytes,
		Subscribers:       int64(subscribers),
		Epoch:             chain.Epoch(),
		IsValidator:       member,
		ShortOfHolders:    slices.Contains(stats.LacksCustody, true),
	}
	status.MaySwitchOff = !member && txs == 0 && !status.ShortOfHolders
	for member, link := range stats.Links {
		next := chain.Next(member)
		status.Validators = append(status.Validators, client.ValidatorStatus{
			Address:        chain.Address(member),
			Shares:         int64(chain.Committee().Kept(member).Count),
			Generation:     next.Generation,
			NextSequence:   next.Sequence,
			Linked:         link.Linked,
			Self:           bytes.Equal(chain.Address(member), s.Env.PubKey.Address()),
			HoldsUpPruning: link.HoldsUpPruning,
			LacksCustody:   stats.LacksCustody[member],
			SentBytes:      link.SentBytes,
			ReceivedBytes:  link.ReceivedBytes,
		})
	}
	return status
}

// consensusParams covers the moment in which CometBFT has stored a block, but not yet the parameters
// of the next one, which it takes for the latest.
func (s *Service) consensusParams(request *rpctypes.Context, height *int64) (*ctypes.ResultConsensusParams, error) {
	params, err := s.Env.ConsensusParams(request, height)
	if err != nil && height == nil {
		return s.Env.ConsensusParams(request, new(s.Env.BlockStore.Height()))
	}
	return params, err
}
