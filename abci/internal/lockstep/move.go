package lockstep

import (
	"cmp"
	"context"
	"fmt"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"golang.org/x/time/rate"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/chainstate/rules"
	"github.com/eavid/eavid/internal/pb"
)

// leadHeights before the start height, validators begin to sign and to gossip their identities. So the first block in
// lockstep can have a root already.
const leadHeights = 8

// Stock is what a move needs of CometBFT's stores.
type Stock interface {
	// Base and Height return those of the first and the last stored block.
	Base() int64
	Height() int64
	// LastCommit returns the one in a stored block, or nil.
	LastCommit(height int64) *types.Commit
	ConsensusParams(height int64) (types.ConsensusParams, error)
	// AppVersion returns the one in a stored header.
	AppVersion(height int64) (uint64, error)
	// NoteMove stores the first height in lockstep with the app's parameters for it, where they outlast the ledger.
	// NotedMove returns them, or height 0.
	NoteMove(first int64, params cmtproto.ConsensusParams) error
	NotedMove() (first int64, params cmtproto.ConsensusParams, err error)
	// Index adds a block to CometBFT's own index, as a stock node does.
	Index(height int64, txs [][]byte, response *abci.ResponseFinalizeBlock) error
}

// Move is the App of a chain that began on stock CometBFT. Up to the last stock block it passes every call on as it is.
// That is the first block from the one below the start height on, whose commit shows over 2/3 of the stake to be ready.
type Move struct {
	*App
	stock   Stock
	origin  pb.Hash
	waiting rate.Sometimes
}

// NewMove takes an App whose parameters have a start height, before anything has called that.
func NewMove(a *App, stock Stock) *Move {
	m := &Move{App: a, stock: stock, origin: chainstate.MoveOrigin(a.cfg.ChainID, a.cfg.Params), waiting: rate.Sometimes{Interval: time.Minute}}
	a.beforeSigning = func(vote *cmtproto.Vote) {
		if vote.Type == cmtproto.PrecommitType && m.cfg.History.IsStock(vote.Height) {
			vote.Timestamp = rules.ReadyTime(m.origin, vote.Height, vote.ValidatorAddress, vote.Timestamp)
		}
	}
	return m
}

// InitChain implements abci.Application.
func (m *Move) InitChain(ctx context.Context, req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	return m.cfg.App.InitChain(ctx, req)
}

// PrepareProposal implements abci.Application.
func (m *Move) PrepareProposal(ctx context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	if m.cfg.History.IsStock(req.Height) {
		return m.cfg.App.PrepareProposal(ctx, req)
	}
	return m.App.PrepareProposal(ctx, req)
}

// ProcessProposal implements abci.Application.
func (m *Move) ProcessProposal(ctx context.Context, req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	if m.cfg.History.IsStock(req.Height) {
		return m.cfg.App.ProcessProposal(ctx, req)
	}
	return m.App.ProcessProposal(ctx, req)
}

// ExtendVote implements abci.Application.
func (m *Move) ExtendVote(ctx context.Context, req *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	if m.cfg.History.IsStock(req.Height) {
		return m.cfg.App.ExtendVote(ctx, req)
	}
	return m.App.ExtendVote(ctx, req)
}

// FinalizeBlock puts the fence up after the last stock block, and takes it down after the next.
func (m *Move) FinalizeBlock(ctx context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	if m.cfg.History.IsStock(req.Height) {
		return m.finalizeStock(ctx, req)
	}
	response, err := m.App.FinalizeBlock(ctx, req)
	if err != nil || !m.cfg.History.IsStock(req.Height-1) || response.GetConsensusParamUpdates().GetBlock() != nil {
		return response, err
	}
	params, err := m.stock.ConsensusParams(req.Height)
	if err != nil {
		return nil, m.fail(err)
	}
	return withBlockParams(response, cmtproto.BlockParams{MaxBytes: params.Block.MaxBytes, MaxGas: rules.UnfenceGas(params.Block.MaxGas)}), nil
}

func withBlockParams(response *abci.ResponseFinalizeBlock, block cmtproto.BlockParams) *abci.ResponseFinalizeBlock {
	changed := *response
	changed.ConsensusParamUpdates = new(*cmp.Or(response.ConsensusParamUpdates, &cmtproto.ConsensusParams{}))
	changed.ConsensusParamUpdates.Block = &block
	return &changed
}

func (m *Move) finalizeStock(ctx context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	b := &block{txs: req.Txs}
	m.recent.add(req.Height, b)
	d, err := m.execute(ctx, req, b)
	if err != nil {
		return nil, err
	}
	if req.Height >= m.stock.Height() { // Any earlier one is a replay.
		d.listOutcomes(false)
		m.writes.Go(func() error {
			if err := m.stock.Index(d.height, d.txs, d.response); err != nil { // It refuses some events, and a stock node goes on.
				m.cfg.Logger.Error("failed to index a block", "height", d.height, "cause", err)
			}
			return nil
		})
	}
	response, err := m.Fence(req.Height, new(*d.response)) // CometBFT writes to what it gets, while the index reads.
	if err != nil {
		return nil, m.fail(err)
	}
	return response, nil
}

// Fence returns what CometBFT is to take for the app's response to a stock block, and begins the ledger if that block is
// the last. A response that it has returned gives the same again. So it can also mend what a stock node has stored, if that
// has run the last block itself.
func (m *Move) Fence(height int64, response *abci.ResponseFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	l := m.cfg.Ledger
	if l.Chain() == nil && height >= m.cfg.Params.StartHeight-leadHeights {
		if err := m.approach(height, response); err != nil {
			return nil, fmt.Errorf("moving to lockstep after block %d: %w", height, err)
		}
	}
	if l.Genesis() == nil || l.Chain().State().Info.InitialHeight != height+1 {
		return response, nil
	}
	own := l.Genesis().Reconfig.Consensus
	fenced := withBlockParams(response, cmtproto.BlockParams{MaxBytes: own.Block.MaxBytes, MaxGas: rules.FenceGas(own.Block.MaxGas)})
	fenced.ConsensusParamUpdates.Version = own.Version
	return fenced, nil
}

// Resume begins a lost ledger anew, if CometBFT's blocks reach across the move.
func (m *Move) Resume() error {
	first, params, err := m.stock.NotedMove()
	if err != nil || first == 0 || m.cfg.Ledger.Chain() != nil || m.stock.Base() > first || m.stock.Height() < first-1 {
		return err
	}
	chain, err := m.chainFrom(first)
	if err != nil {
		return err
	}
	return m.cfg.Ledger.Init(&pb.Genesis{Reconfig: pb.Reconfig{Consensus: params}}, chain)
}

func (m *Move) chainFrom(first int64) (*chainstate.Chain, error) {
	members, err := m.cfg.Comet.Validators(first)
	if err != nil {
		return nil, err
	}
	return chainstate.New(chainstate.Genesis{ChainID: m.cfg.ChainID, InitialHeight: first, Params: m.cfg.Params, Members: members})
}

// approach works out the chain that would begin after a height, and begins it if that is due.
func (m *Move) approach(height int64, response *abci.ResponseFinalizeBlock) error {
	chain, err := m.chainFrom(height + 1)
	if err != nil {
		return err
	}
	m.coming.Store(chain)
	commit := m.stock.LastCommit(height)
	if m.identities.follow(chain, true); height+1 < m.cfg.Params.StartHeight || commit == nil {
		return nil
	}
	ready := rules.Ready(m.origin, commit)
	if !quorum(chain, func(member int) bool { return ready[string(chain.Address(member))] }) {
		m.waiting.Do(func() {
			m.cfg.Logger.Warn(`the chain goes on with stock blocks until over 2/3 of the stake run eAVID with this node's parameters: `+
				`"eavid status" shows who does`, "start_height", m.cfg.Params.StartHeight, "height", height)
		})
		return nil
	}
	params, err := m.stock.ConsensusParams(height)
	if err != nil {
		return err
	}
	// Any update, and so the fence, has CometBFT take the headers' app version from the parameters. Until the first it is
	// the one in the app's Info, which must stay.
	if params = params.Update(response.ConsensusParamUpdates); response.ConsensusParamUpdates == nil {
		if params.Version.App, err = m.stock.AppVersion(height); err != nil {
			return err
		}
	}
	genesis := &pb.Genesis{Reconfig: pb.Reconfig{Consensus: params.ToProto()}}
	if err := m.stock.NoteMove(height+1, genesis.Reconfig.Consensus); err != nil {
		return err
	}
	if err := m.cfg.Ledger.Init(genesis, chain); err != nil {
		return err
	}
	m.cfg.Logger.Info("the chain moves to lockstep execution", "from_height", height+1)
	return m.openDispersal()
}
