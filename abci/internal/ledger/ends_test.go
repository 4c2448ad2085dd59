package ledger

import (
	"slices"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

func opened(t *testing.T) *Ledger {
	l := open(t, disktest.New())
	t.Cleanup(func() { require.NoError(t, l.Close()) })
	return l
}

// grow appends blocks a second apart, each with one batch whose root is its height.
func grow(t *testing.T, l *Ledger, to int64) (entries []*pb.Entry) {
	if l.Chain() == nil {
		require.NoError(t, step(t, l))
	}
	for height := l.Chain().Height() + 1; height <= to; height++ {
		effect, err := blockstest.Rules{Chain: l.Chain()}.Apply(nil)
		require.NoError(t, err)
		effect.Batches = []pb.Batch{{Root: pb.Hash{byte(height)}}}
		entry, chain := effect.Seal(&abci.RequestFinalizeBlock{Height: height, Time: time.Unix(height, 0).UTC()})
		require.NoError(t, l.Append(entry, chain))
		entries = append(entries, entry)
	}
	return entries
}

func count(t *testing.T, l *Ledger, prefix byte) (keys int) {
	require.NoError(t, l.db.Scan(disk.Key(prefix), nil, func(_, _ []byte) (bool, error) {
		keys++
		return true, nil
	}))
	return keys
}

func TestExpireLeavesNothingOfItsHeights(t *testing.T) {
	l := opened(t)
	entries := grow(t, l, 17)
	entries[1].Closed = &pb.Epoch{}
	var batch disk.Batch
	putEntries(&batch, entries[1])
	require.NoError(t, l.db.Commit(&batch))

	require.NoError(t, l.Expire(entries[1:3]))
	require.EqualValues(t, initialHeight, l.Base(), "those are not the lowest")
	require.NoError(t, l.Expire(entries[:10]))
	require.EqualValues(t, 15, l.Base())
	for prefix, want := range map[byte]int{entryPrefix: 3, rootPrefix: 3, keptPrefix: 1, epochPrefix: 0} {
		require.Equal(t, want, count(t, l, prefix), "prefix %c", prefix)
	}
	_, err := l.Entry(t.Context(), 14)
	require.ErrorIs(t, err, ErrGone)
	_, err = l.ChainAt(8)
	require.ErrorIs(t, err, ErrGone)
}

func TestASearchForARootOutlivesExpire(t *testing.T) {
	l := opened(t)
	entries := grow(t, l, initialHeight+1)
	root := entries[0].Batches[0].Root
	entries[1].Batches[0].Root = root
	var batch disk.Batch
	putEntries(&batch, entries[1])
	require.NoError(t, l.db.Commit(&batch))
	grow(t, l, initialHeight+2)

	_, height, err := l.find(t.Context(), root, func(pb.Batch) bool {
		require.NoError(t, l.Expire(entries))
		return false
	})
	require.NoError(t, err)
	require.Zero(t, height)
}

func TestARestoredLedgerGrowsAtBothEnds(t *testing.T) {
	source, l := opened(t), opened(t)
	entries := grow(t, source, 10)
	slices.Reverse(entries)
	for _, entry := range entries {
		entry.CheckpointProof = nil
	}
	restored := func() bool {
		restored, err := l.Restored()
		require.NoError(t, err)
		return restored
	}
	require.NoError(t, step(t, l))
	require.False(t, restored())
	require.NoError(t, l.Restore(source.Chain(), entries[:2]))
	require.Nil(t, l.Genesis())
	require.True(t, restored())

	require.NoError(t, l.Prepend(entries[3:]))
	require.EqualValues(t, 9, l.Base(), "those leave a gap")
	require.NoError(t, l.Prepend(entries[2:]))
	require.EqualValues(t, initialHeight, l.Base())
	require.Equal(t, grow(t, source, 11), grow(t, l, 11))
	require.False(t, restored())
}

// The node deletes CometBFT's stores after an unfinished state sync.
func TestDamageIsNotTakenForAStateSync(t *testing.T) {
	l := opened(t)
	grow(t, l, initialHeight)
	var batch disk.Batch
	batch.Delete(disk.Key(entryPrefix, initialHeight))
	require.NoError(t, l.db.Commit(&batch))
	restored, err := l.Restored()
	require.ErrorIs(t, err, disk.ErrCorrupt)
	require.False(t, restored)
}

func TestTheKeptStatesAreThoseNearTheCheckpoint(t *testing.T) {
	for name, c := range map[string]struct {
		checkpoint func(height int64) int64
		lowest     int64
		states     int
	}{
		"standing still": {func(int64) int64 { return 0 }, StateInterval, keptHeights / StateInterval},
		"keeping up":     {func(height int64) int64 { return height }, keptHeights, keptHeights/StateInterval + 1},
	} {
		l := opened(t)
		grow(t, l, initialHeight)
		var batch disk.Batch
		for before := l.Chain(); before.Height() < 2*keptHeights; {
			after := before.Clone()
			after.State().Ordering.Height++
			after.State().Checkpoint.Height = c.checkpoint(after.Height())
			keepState(&batch, before, after)
			before = after
		}
		require.NoError(t, l.db.Commit(&batch))
		require.Equal(t, c.states, count(t, l, keptPrefix), name)
		_, err := l.ChainAt(c.lowest)
		require.NoError(t, err, name)
	}
}
