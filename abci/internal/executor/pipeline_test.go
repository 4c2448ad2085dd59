package executor

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
)

func TestAnInvalidBatchExecutesAsEmpty(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		cutShort := append(payload.Append(payload.New(), []byte("whole")), 9)
		batches := []pb.Batch{r.batch(0, "a"), {FragmentSize: 64}, r.disperse(1, cutShort), r.disperse(2, nil), r.batch(3, "b")}
		require.NoError(t, r.append(pb.Entry{Batches: batches}))
		require.Equal(t, []string{"a b"}, r.app.executed())
	})
}

func TestAFailedRetrievalIsNotAnEmptyBatch(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		failure := errors.New("the node is closed")
		r.cfg.Retrieve = func(context.Context, pb.Batch) ([]byte, error) { return nil, failure }
		require.NoError(t, r.restart())
		require.ErrorIs(t, r.order("a"), failure)
		require.Empty(t, r.app.committed)
	})
}

func TestALedgerErrorIsNotHiddenByTheRetrievalsThatItCancels(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.cfg.Retrieve = func(ctx context.Context, batch pb.Batch) ([]byte, error) {
			<-ctx.Done()
			<-time.After(time.Duration(batch.ID.Lane) * time.Second)
			return nil, ctx.Err()
		}
		require.NoError(t, r.restart())
		require.NoError(t, r.order("a"))
		require.NoError(t, r.order("b", "c"))

		// The pipeline wakes for a height that it cannot read.
		next := must(blockstest.Rules{Chain: r.cfg.Ledger.Chain()}.Apply(nil)).Chain
		require.NoError(t, r.cfg.Ledger.Append(&pb.Entry{}, next))
		require.ErrorContains(t, <-r.ended, "the ledger has no height 3")
	})
}

func TestThePipelineStaysWithinTwoBlocksOfABlockedApp(t *testing.T) {
	const batchBytes = 3 * 384
	simulate(t, func(g *chainstate.Genesis) { g.Params.MaxBlockPayloadBytes = 2 * batchBytes }, func(t *testing.T, r *rig) {
		release := r.block("FinalizeBlock")
		for i := range 10 {
			require.NoError(t, r.order(fmt.Sprint(i)))
		}
		require.Equal(t, 4, r.retrieved)
		release()
		require.NoError(t, r.settle())
		require.Len(t, r.app.committed, 10)
	})
}
