package rpc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	ctypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/pb"
)

// parseHash takes hexadecimal text, or the bytes that CometBFT makes of 0x... in a URL.
func parseHash(text string) (pb.Hash, error) {
	if len(text) == len(pb.Hash{}) {
		return pb.Hash([]byte(text)), nil
	}
	hash, err := client.ParseHash(text)
	if err != nil {
		return pb.Hash{}, err
	}
	return pb.Hash(hash), nil
}

func clientBatch(b pb.Batch) client.Batch {
	return client.Batch{
		Lane: b.ID.Lane, Generation: b.ID.Generation, Sequence: b.ID.Sequence,
		Epoch: b.Epoch, Root: b.Root[:], FragmentSize: b.FragmentSize,
	}
}

func clientExecution(e pb.Execution) client.Execution {
	return client.Execution{Height: e.Height, Digest: e.Digest[:], OrderedBytes: e.OrderedBytes}
}

func (s *Service) daTxStatus(request *rpctypes.Context, text string) (*client.TxStatus, error) {
	hash, err := parseHash(text)
	if err != nil {
		return nil, err
	}
	ctx, cancel := s.bounded(request)
	defer cancel()
	// The mempool comes first, since a transaction is in the index before it leaves there.
	status := s.pendingStatus(hash)
	if status.Stage != client.StageUnknown && !s.Index {
		return status, nil
	}
	outcome, err := s.Executor.Outcome(ctx, hash[:])
	// A failure of the same bytes is not the end of a copy that is still pending.
	if outcome == nil || status.Stage != client.StageUnknown && !outcome.Result.IsOK() {
		return status, err
	}
	entry, err := s.Ledger.Entry(ctx, outcome.Height)
	if err != nil {
		return nil, err
	}
	status.Stage, status.Height, status.Index, status.Result = client.StageExecuted, outcome.Height, outcome.Index, &outcome.Result
	if status.Root = entry.Batches[outcome.Batch].Root[:]; outcome.Refused {
		status.Stage = client.StageRefused
	}
	return status, nil
}

func (s *Service) pendingStatus(hash pb.Hash) *client.TxStatus {
	status := &client.TxStatus{Hash: hash[:], Stage: client.StageUnknown}
	chain := s.Ledger.Chain()
	completed, _ := s.Keeper.Completed(chain.Epoch()) // First, or a batch that is ordered meanwhile would be in neither.
	sequence, height, found := s.Mempool.Find(hash)
	if !found {
		return status
	}
	self, _ := chain.Member(s.Env.PubKey.Address())
	id := chain.Next(self)
	id.Sequence = sequence
	switch {
	case height > 0:
		status.Stage, status.Height = client.StageOrdered, height
	case slices.ContainsFunc(completed, func(b pb.Batch) bool { return b.ID == id }):
		status.Stage = client.StageDispersed
	default:
		status.Stage = client.StageAccepted
	}
	return status
}

func (s *Service) daBlock(request *rpctypes.Context, height int64) (*client.Block, error) {
	if height == 0 {
		height = s.Ledger.Height()
	}
	if err := s.checkOrdered(height); err != nil {
		return nil, err
	}
	ctx, cancel := s.bounded(request)
	defer cancel()
	entry, err := s.Ledger.Entry(ctx, height)
	if err != nil {
		return nil, err
	}
	block := &client.Block{Height: height, Batches: []client.Batch{}}
	for _, batch := range entry.Batches {
		block.Batches = append(block.Batches, clientBatch(batch))
	}
	return block, nil
}

func (s *Service) daBlockTxs(request *rpctypes.Context, height int64, page, perPage *int) (*ctypes.ResultTxSearch, error) {
	if height == 0 {
		height = s.Executor.Recorded()
	}
	ctx, cancel := s.bounded(request)
	defer cancel()
	if err := s.awaitExecution(ctx, height, s.Executor.AwaitRecorded); err != nil {
		return nil, err
	}
	receipt, err := s.Results.Receipt(height)
	if err := errors.Join(err, ledger.CheckBase(height, s.lowestResults())); err != nil {
		return nil, err
	}
	slots := make([]pb.TxSlot, receipt.Txs)
	for i := range slots {
		slots[i] = pb.TxSlot{Height: height, Slot: uint32(i)}
	}
	return s.txPage(ctx, request, slots, page, perPage)
}

func (s *Service) findBatch(ctx context.Context, text string) (pb.Batch, int64, *codec.Code, error) {
	root, err := parseHash(text)
	if err != nil {
		return pb.Batch{}, 0, nil, err
	}
	batch, height, err := s.Ledger.Batch(ctx, root)
	if err == nil && height == 0 {
		err = fmt.Errorf("batch (%X) not found: no block from height %d up to height %d orders that root", root, s.Ledger.Base(), s.Ledger.Height())
	}
	if err != nil {
		return batch, 0, nil, err
	}
	epoch, err := s.Ledger.Epoch(batch.Epoch)
	if err != nil {
		return batch, 0, nil, err
	}
	return batch, height, epoch.Committee().Code(), nil
}

func (s *Service) daBatch(request *rpctypes.Context, root string) (*client.Payload, error) {
	ctx, cancel := s.bounded(request)
	defer cancel()
	batch, height, code, err := s.findBatch(ctx, root)
	if err != nil {
		return nil, err
	}
	settle, err := s.answers.reserve(ctx, request)
	if err != nil {
		return nil, err
	}
	payload, err := s.Executor.Payload(ctx, batch)
	settle(len(payload))
	if err != nil && !errors.Is(err, codec.ErrInvalid) {
		return nil, fmt.Errorf("retrieving batch (%X): %w", batch.Root, err)
	}
	return &client.Payload{
		Height: height, Batch: clientBatch(batch), K: uint32(code.K()), Total: uint32(code.Fragments()),
		Invalid: err != nil, Payload: payload,
	}, nil
}

func (s *Service) daFragments(request *rpctypes.Context, root string) (*client.Fragments, error) {
	ctx, cancel := s.bounded(request)
	defer cancel()
	batch, height, code, err := s.findBatch(ctx, root)
	if err != nil {
		return nil, err
	}
	settle, err := s.answers.reserve(ctx, request)
	if err != nil {
		return nil, err
	}
	size := 0
	defer func() { settle(size) }()
	runs, err := s.Keeper.Fragments(batch)
	if err != nil {
		return nil, err
	}
	result := &client.Fragments{
		Height: height, Batch: clientBatch(batch), K: uint32(code.K()), Total: uint32(code.Fragments()), Runs: []client.Run{},
	}
	for _, run := range runs {
		result.Runs = append(result.Runs, client.Run{Start: run.Start, Data: run.Data, Proof: run.Proof})
		size += len(run.Data)
	}
	return result, nil
}

func (s *Service) daCheckpoint(request *rpctypes.Context) (*client.Checkpoint, error) {
	// The state after a block is in the next header. An executed block has an executed checkpoint.
	genesis, height := s.Ledger.Genesis(), min(s.Ledger.Height()-1, s.Executor.Recorded())
	errNone := errors.New("the chain has no checkpoint under a signed header yet")
	if height < s.lowestResults() {
		return nil, errNone
	}
	entry, err := s.Ledger.Entry(request.Context(), height)
	if err != nil {
		return nil, err
	}
	at := entry.Checkpoint.Height
	if at < s.lowestResults() || len(entry.CheckpointProof) == 0 {
		return nil, errNone
	}
	previous, previousErr := s.Results.Receipt(at - 1)
	if genesis != nil && at == genesis.Request.InitialHeight {
		previous.Execution, previousErr = blocks.GenesisExecution(at, genesis.AppHash), nil
	}
	receipt, receiptErr := s.Results.Receipt(at)
	commit, commitErr := s.Env.Commit(request, new(height+1))
	if err := errors.Join(previousErr, receiptErr, commitErr); err != nil || commit == nil {
		return nil, errors.Join(fmt.Errorf("reading the checkpoint under header %d", height+1), err)
	}
	execState := blocks.ExecStateHash(receipt.ExecState)
	return &client.Checkpoint{
		Execution:    clientExecution(entry.Checkpoint),
		AppHash:      receipt.AppHash,
		Previous:     clientExecution(previous.Execution),
		ResultsHash:  receipt.ResultsHash[:],
		UpdatesHash:  receipt.UpdatesHash[:],
		CarryHash:    execState[:],
		Proof:        entry.CheckpointProof,
		SignedHeader: commit.SignedHeader,
	}, nil
}
