package dispersal

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/internal/pb"
)

// countingLog counts the decisions that are read.
type countingLog struct {
	Log
	reads atomic.Int64
}

func (l *countingLog) Decision(ctx context.Context, position uint64) (Decision, error) {
	l.reads.Add(1)
	return l.Log.Decision(ctx, position)
}

func TestTheTurnOfAnEpochReadsOnlyTheDecisionsThatTheStoreHasYetToPass(t *testing.T) {
	repeat := func(sequence uint64) pb.Batch {
		return pb.Batch{ID: pb.BatchID{Generation: 1, Sequence: sequence}, Root: pb.Hash{1}, FragmentSize: 64}
	}
	for _, repeats := range []uint64{10, 10_000} {
		var decisions []Decision
		for sequence := range repeats {
			decisions = append(decisions, Decision{Batches: []Batch{batchOf(repeat(sequence))}})
		}
		cfg := outsider(t, 1, append(decisions, Decision{NextEpoch: 1})...)
		log := &countingLog{Log: cfg.Log}
		cfg.Log = log

		// The store has passed all but the last repeat, and holds that and a window of more.
		last := repeat(repeats - 1)
		writes := []protocol.Write{{Progress: &pb.Progress{Position: repeats - 1, Next: []pb.BatchID{last.ID}}}}
		for ahead := range uint64(32) {
			writes = append(writes, protocol.Write{Batch: repeat(last.ID.Sequence + ahead), Kept: &pb.Run{Data: make([]byte, 64)}})
		}
		_, owner := cfg.digests()
		s, err := store.Open(cfg.disk, cfg.Dir, owner)
		require.NoError(t, err)
		require.NoError(t, s.Apply(writes))
		require.NoError(t, s.Close())

		left, err := mustOpen(t, cfg).store.Batches(pb.BatchID{}, 100)
		require.NoError(t, err)
		require.Equal(t, []pb.Batch{last}, left)
		require.EqualValues(t, 2, log.reads.Load(), "after %d repeats", repeats)
	}
}
