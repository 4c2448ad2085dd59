package abci

import (
	"context"
	"errors"

	abcitypes "github.com/cometbft/cometbft/abci/types"

	"github.com/eavid/eavid/abci/internal/executor"
	"github.com/eavid/eavid/abci/internal/ledger"
	"github.com/eavid/eavid/abci/internal/search"
	"github.com/eavid/eavid/internal/pb"
)

// MaxPageBytes bounds the transactions that [App.Txs] returns at once, beyond the first.
const MaxPageBytes = executor.MaxPageBytes

// AwaitExecuted waits until the app has committed a height, so that a query sees its effect.
func (a *App) AwaitExecuted(ctx context.Context, height int64) error {
	return a.executor.AwaitCommitted(ctx, height)
}

// AwaitRecorded waits until a height's results can be read.
func (a *App) AwaitRecorded(ctx context.Context, height int64) error {
	return a.executor.AwaitRecorded(ctx, height)
}

// Results returns the app's answer for a recorded height.
func (a *App) Results(height int64) (*abcitypes.ResponseFinalizeBlock, error) {
	return a.results.Response(height)
}

// Outcome is what has become of a transaction.
type Outcome struct {
	Position
	// Ordered is the height whose block has its batch, at the index Batch. It is below Height if the
	// transaction has had to wait.
	Ordered int64
	Batch   int
	Result  abcitypes.ExecTxResult
	// Refused is set, and Index is 0, if the app's ProcessProposal has kept it from executing.
	Refused bool
}

// Position is a place among the transactions that the app got.
type Position struct {
	Height int64
	Index  uint32
}

func outcomeOf(entry *pb.TxEntry) *Outcome {
	return &Outcome{
		Position: Position{entry.Height, entry.Index}, Ordered: entry.Height - int64(entry.Waited), Batch: int(entry.Batch),
		Result: entry.Result, Refused: entry.Refused,
	}
}

// Outcome looks up a transaction by its CometBFT hash, and returns nil if it is unknown. It needs the index.
func (a *App) Outcome(ctx context.Context, hash []byte) (*Outcome, error) {
	entry, err := a.executor.Outcome(ctx, hash)
	if entry == nil {
		return nil, err
	}
	return outcomeOf(entry), nil
}

// Watch begins to look out for a transaction, with no need for the index. wait returns its next outcome
// once the app has committed it. Call stop when done.
func (a *App) Watch(tx []byte) (wait func(context.Context) (*Outcome, error), stop func()) {
	entries, stop := a.executor.Watch(tx)
	return func(ctx context.Context) (*Outcome, error) {
		select {
		case entry := <-entries:
			return outcomeOf(&entry), nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}, stop
}

// Tx is Outcome with the transaction's bytes, for which it retrieves the batch.
func (a *App) Tx(ctx context.Context, hash []byte) (*abcitypes.TxResult, error) {
	return a.executor.Tx(ctx, hash)
}

// Txs returns recorded transactions with their bytes. Neighbours share a retrieval.
func (a *App) Txs(ctx context.Context, positions []Position) ([]*abcitypes.TxResult, error) {
	slots := make([]pb.TxSlot, len(positions))
	for i, p := range positions {
		slots[i] = pb.TxSlot{Height: p.Height, Slot: p.Index}
	}
	return a.executor.Txs(ctx, slots)
}

// CountTxs returns how many transactions the app got at a recorded height.
func (a *App) CountTxs(height int64) (int, error) {
	receipt, err := a.results.Receipt(height)
	return int(receipt.Txs), errors.Join(err, ledger.CheckBase(height, a.Progress().LowestResults))
}

// Search is a query in CometBFT's language.
type Search struct{ plan *search.Plan }

// NewSearch parses a query whose heights go by a tag: types.TxHeightKey for [App.SearchTxs], or
// types.BlockHeightKey for [App.SearchBlocks].
func NewSearch(query, heightTag string) (*Search, error) {
	plan, err := search.NewPlan(query, heightTag)
	if err != nil {
		return nil, err
	}
	return &Search{plan}, nil
}

// Heights returns the lowest and the highest that can match.
func (s *Search) Heights() (from, to int64) { return s.plan.From, s.plan.To }

// SearchTxs returns the executed transactions that match, oldest first. It needs the index.
func (a *App) SearchTxs(ctx context.Context, s *Search) ([]Position, error) {
	slots, err := a.executor.SearchTxs(ctx, s.plan)
	positions := make([]Position, len(slots))
	for i, slot := range slots {
		positions[i] = Position{slot.Height, slot.Slot}
	}
	return positions, err
}

// SearchBlocks returns the executed heights that match, lowest first. It needs the index.
func (a *App) SearchBlocks(ctx context.Context, s *Search) ([]int64, error) {
	return a.executor.SearchBlocks(ctx, s.plan)
}
