package rpc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	ctypes "github.com/cometbft/cometbft/rpc/core/types"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/eavid/eavid/abci"
	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal"
)

// parseHash takes hexadecimal text, or the bytes that CometBFT makes of 0x... in a URL.
func parseHash(text string) ([32]byte, error) {
	if len(text) == len([32]byte{}) {
		return [32]byte([]byte(text)), nil
	}
	hash, err := client.ParseHash(text)
	if err != nil {
		return [32]byte{}, err
	}
	return [32]byte(hash), nil
}

func clientBatch(b dispersal.Batch) client.Batch {
	return client.Batch{
		Lane: b.ID.Lane, Generation: b.ID.Generation, Sequence: b.ID.Sequence,
		Epoch: b.Epoch, Root: b.Root[:], FragmentSize: uint32(b.FragmentSize),
	}
}

func clientExecution(e blocks.Execution) client.Execution {
	return client.Execution{Height: e.Height, Digest: e.Digest[:], OrderedBytes: e.OrderedBytes, AppHash: []byte(e.AppHash), Waiting: e.Waiting}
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
	outcome, err := s.App.Outcome(ctx, hash[:])
	// A failure of the same bytes is not the end of a copy that is still pending.
	if outcome == nil || status.Stage != client.StageUnknown && !outcome.Result.IsOK() {
		return status, err
	}
	entry, err := s.App.Block(ctx, outcome.Ordered)
	if err != nil {
		return nil, err
	}
	status.Stage, status.Height, status.Index, status.Result = client.StageExecuted, outcome.Height, outcome.Index, &outcome.Result
	if status.Root = entry.Batches[outcome.Batch].Root[:]; outcome.Refused {
		status.Stage = client.StageRefused
	}
	return status, nil
}

func (s *Service) pendingStatus(hash [32]byte) *client.TxStatus {
	status := &client.TxStatus{Hash: hash[:], Stage: client.StageUnknown}
	chain := s.App.Chain()
	completed := s.App.Dispersal().Completed() // First, or a batch that is ordered meanwhile would be in neither.
	sequence, height, found := s.App.Mempool().Find(hash)
	if !found {
		return status
	}
	dispersed := false
	if self, member := chain.Member(s.Env.PubKey.Address()); member { // A full node has no lane.
		id := chain.Next(self)
		id.Sequence = sequence
		dispersed = slices.ContainsFunc(completed, func(b dispersal.Batch) bool { return b.ID == id })
	}
	switch {
	case height > 0:
		status.Stage, status.Height = client.StageOrdered, height
	case dispersed:
		status.Stage = client.StageDispersed
	default:
		status.Stage = client.StageAccepted
	}
	return status
}

func (s *Service) daBlock(request *rpctypes.Context, height int64) (*client.Block, error) {
	if height == 0 {
		height = s.App.Progress().Ordered
	}
	if err := s.checkOrdered(height); err != nil {
		return nil, err
	}
	ctx, cancel := s.bounded(request)
	defer cancel()
	entry, err := s.App.Block(ctx, height)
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
		height = s.App.Progress().Recorded
	}
	ctx, cancel := s.bounded(request)
	defer cancel()
	if err := s.awaitExecution(ctx, height, s.App.AwaitRecorded); err != nil {
		return nil, err
	}
	count, err := s.App.CountTxs(height)
	if err != nil {
		return nil, err
	}
	positions := make([]abci.Position, count)
	for i := range positions {
		positions[i] = abci.Position{Height: height, Index: uint32(i)}
	}
	return s.txPage(ctx, request, positions, page, perPage)
}

func (s *Service) findBatch(ctx context.Context, text string) (*abci.OrderedBatch, error) {
	root, err := parseHash(text)
	if err != nil {
		return nil, err
	}
	return s.App.FindBatch(ctx, root)
}

func (s *Service) daBatch(request *rpctypes.Context, root string) (*client.Payload, error) {
	ctx, cancel := s.bounded(request)
	defer cancel()
	batch, err := s.findBatch(ctx, root)
	if err != nil {
		return nil, err
	}
	settle, err := s.answers.reserve(ctx, request)
	if err != nil {
		return nil, err
	}
	payload, err := s.App.Payload(ctx, batch.Batch)
	proof := codec.ProofOf(err)
	settle(len(payload) + len(proof))
	if err != nil && !errors.Is(err, codec.ErrInvalid) {
		return nil, fmt.Errorf("retrieving batch (%X): %w", batch.Root[:], err)
	}
	return &client.Payload{
		Height: batch.Height, Batch: clientBatch(batch.Batch), K: uint32(batch.Code.K()), Total: uint32(batch.Code.Fragments()),
		Invalid: err != nil, Payload: payload, InvalidProof: proof,
	}, nil
}

func (s *Service) daFragments(request *rpctypes.Context, root string) (*client.Fragments, error) {
	ctx, cancel := s.bounded(request)
	defer cancel()
	batch, err := s.findBatch(ctx, root)
	if err != nil {
		return nil, err
	}
	settle, err := s.answers.reserve(ctx, request)
	if err != nil {
		return nil, err
	}
	size := 0
	defer func() { settle(size) }()
	runs, err := s.fragmentsOf(ctx, batch)
	if err != nil {
		return nil, err
	}
	result := &client.Fragments{
		Height: batch.Height, Batch: clientBatch(batch.Batch), K: uint32(batch.Code.K()), Total: uint32(batch.Code.Fragments()), Runs: []client.Run{},
	}
	for _, run := range runs {
		result.Runs = append(result.Runs, client.Run{Start: uint32(run.Start), Data: run.Data, Proof: run.Proof})
		size += len(run.Data)
	}
	return result, nil
}

// fragmentsOf returns fragments that the ordered root proves. Of a batch that is stored in a finer code,
// it rebuilds the first K, which are enough by themselves.
func (s *Service) fragmentsOf(ctx context.Context, batch *abci.OrderedBatch) ([]codec.Run, error) {
	recoded, err := s.App.Dispersal().Recoded(batch.Batch)
	if err != nil {
		return nil, err
	}
	stored, err := s.App.Dispersal().Fragments(batch.Batch)
	if err != nil || !recoded {
		return stored, err
	}
	payload, err := s.App.Payload(ctx, batch.Batch)
	if err != nil && len(stored) > 0 {
		return stored, nil // The client may reach validators that this node does not.
	} else if err != nil {
		return nil, fmt.Errorf("retrieving batch (%X): %w", batch.Root[:], err)
	}
	encoding, err := batch.Code.Encode(payload)
	if err != nil {
		return nil, err
	}
	run, err := encoding.Run(codec.Range{Count: batch.Code.K()})
	return []codec.Run{run}, err
}

func (s *Service) daCheckpoint(request *rpctypes.Context) (*client.Checkpoint, error) {
	c, height, err := s.App.Checkpoint(request.Context())
	if err != nil {
		return nil, err
	}
	commit, err := s.Env.Commit(request, &height)
	if err != nil || commit == nil {
		return nil, errors.Join(fmt.Errorf("reading the checkpoint under header %d", height), err)
	}
	return &client.Checkpoint{
		Execution:    clientExecution(c.Execution),
		AppHash:      c.AppHash,
		Previous:     clientExecution(c.Previous),
		ResultsHash:  c.ResultsHash[:],
		UpdatesHash:  c.UpdatesHash[:],
		CarryHash:    c.ExecStateHash[:],
		Proof:        c.Proof,
		SignedHeader: commit.SignedHeader,
	}, nil
}
