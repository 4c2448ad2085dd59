package executor

import (
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"
)

func TestALookupAndAWatchWaitForTheAppsCommit(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		watched, stop := r.Watch([]byte("c"))
		defer stop()
		abandoned, abandon := r.Watch([]byte("c"))
		abandon()
		release := r.block("Commit")
		require.NoError(t, r.order("a a", "b c"))
		early := make(chan *abci.TxResult, 1)
		go func() { early <- must(r.lookup("c")) }()
		require.NoError(t, r.settle())
		require.Empty(t, watched)
		require.Empty(t, early)

		release()
		require.EqualValues(t, 2, (<-watched).Index)
		want := &abci.TxResult{Height: 1, Index: 2, Tx: []byte("c")}
		require.Equal(t, want, must(r.lookup("c")))
		require.Equal(t, want, <-early)
		require.Nil(t, must(r.lookup("unknown")))
		require.NoError(t, r.settle())
		require.Empty(t, abandoned)
		require.Empty(t, r.watchers.byKey)
	})
}

func TestAFailureNeverHidesASuccess(t *testing.T) {
	simulate(t, windowOf(0), func(t *testing.T, r *rig) {
		r.run("a")
		r.app.failing["a"] = true
		require.Equal(t, "a", r.run("a"))
		require.Empty(t, r.run("a bad"))
		require.Equal(t, &abci.TxResult{Height: 1, Tx: []byte("a")}, must(r.lookup("a")))
	})
}

func TestTheResultsHoldNoTransactionBytes(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.app.failing["secret-2"] = true
		r.run("secret-1 secret-2", "secret-3 bad")
		var stored []byte
		require.NoError(t, r.cfg.Results.db.Scan(nil, nil, func(key, value []byte) (bool, error) {
			stored = append(append(stored, key...), value...)
			return true, nil
		}))
		require.Contains(t, string(stored), refusedResult.Log)
		require.NotContains(t, string(stored), "secret")
	})
}

func TestIndexingCanBeOff(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.cfg.Index = false
		require.NoError(t, r.restart())
		watched, stop := r.Watch([]byte("a"))
		defer stop()
		r.run("a")
		require.Len(t, watched, 1)
		_, err := r.lookup("a")
		require.ErrorIs(t, err, ErrNoIndex)
	})
}
