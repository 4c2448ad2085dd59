package ledger

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

const initialHeight = 5

func open(t *testing.T, d *disktest.Disk) *Ledger {
	l, err := Open(d.Disk, "/ledger")
	require.NoError(t, err)
	return l
}

// step writes the genesis, or else the next block.
func step(t *testing.T, l *Ledger) error {
	if l.Chain() == nil {
		genesis := blockstest.New(1).Genesis
		genesis.InitialHeight = initialHeight
		chain, err := chainstate.New(genesis)
		require.NoError(t, err)
		return l.Init(&pb.Genesis{Request: abci.RequestInitChain{InitialHeight: initialHeight}}, chain)
	}
	effect, err := blockstest.Rules{Chain: l.Chain()}.Apply(nil)
	require.NoError(t, err)
	return l.Append(&pb.Entry{Block: abci.RequestFinalizeBlock{Height: effect.Chain.Height()}}, effect.Chain)
}

func TestEntryWaitsForItsHeight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := open(t, disktest.New())
		entries := make(chan *pb.Entry, 1)
		go func() {
			entry, _ := l.Entry(t.Context(), initialHeight+1)
			entries <- entry
		}()
		for _, height := range []int64{0, initialHeight, initialHeight + 1} {
			synctest.Wait()
			require.Empty(t, entries)
			require.NoError(t, step(t, l))
			require.Equal(t, height, l.Height())
		}
		require.EqualValues(t, initialHeight+1, (<-entries).Block.Height)

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		_, err := l.Entry(ctx, initialHeight+2)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = l.Entry(t.Context(), initialHeight-1)
		require.ErrorIs(t, err, ErrGone)
		require.NoError(t, l.Close())
		<-time.After(time.Minute) // goleveldb's last goroutine ends on a timer.
	})
}

func TestAPowerCutLeavesWhatWasAcknowledged(t *testing.T) {
	for n, failed := 0, true; failed; n++ {
		d := disktest.New()
		l := open(t, d)
		d.FailAfter(n)
		for i := 0; i < 3 && !d.Failed(); i++ {
			err := step(t, l)
			require.Equal(t, d.Failed(), err != nil)
		}
		failed = d.Failed()
		_ = l.Close()
		d.Restart()

		reopened := open(t, d)
		require.Equal(t, l.Height(), reopened.Height())
		require.Equal(t, l.Chain() == nil, reopened.Chain() == nil)
		for height := int64(initialHeight); height <= l.Height(); height++ {
			entry, err := reopened.Entry(t.Context(), height)
			require.NoError(t, err)
			require.Equal(t, height, entry.Block.Height)
			require.Equal(t, l.Chain().AppHash(), reopened.Chain().AppHash())
		}
		require.NoError(t, reopened.Close())
	}
}

// No stored state may crash a node, and one that loads must be able to take a block.
func FuzzState(f *testing.F) {
	chain, err := chainstate.New(blockstest.New(1, 2).Genesis)
	require.NoError(f, err)
	f.Add(pb.Encode(chain.State()))
	f.Fuzz(func(t *testing.T, state []byte) {
		d := disktest.New()
		l := open(t, d)
		require.NoError(t, step(t, l))
		var planted disk.Batch
		planted.Put(disk.Key(statePrefix), state)
		require.NoError(t, l.db.Commit(&planted))
		require.NoError(t, l.Close())
		if l, err := Open(d.Disk, "/ledger"); err == nil {
			require.NoError(t, step(t, l))
			require.NoError(t, l.Close())
		}
	})
}
