package retention

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/abci/internal/ledger"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// Key prefixes of what stands in for the other two stores: one key for each height.
const (
	resultsPrefix   = 'r'
	fragmentsPrefix = 'f'
)

// progress is how far a node and its chain have come. needed is 0 if the dispersal layer needs nothing.
type progress struct{ retain, settled, checkpoint, executed, needed int64 }

type node struct {
	progress
	ledger *ledger.Ledger
	others *disk.DB
}

func open(t *testing.T, d *disktest.Disk, p progress) *node {
	l, err := ledger.Open(d.Disk, "/ledger")
	require.NoError(t, err)
	others, err := d.OpenDB("/others", 1)
	require.NoError(t, err)
	return &node{progress: p, ledger: l, others: others}
}

func (n *node) close() { _, _ = n.ledger.Close(), n.others.Close() } // Their disk may have failed.

// filled returns a node that has all heights up to one.
func filled(t *testing.T, d *disktest.Disk, height int64, p progress) *node {
	n, genesis := open(t, d, p), blockstest.New(1).Genesis
	genesis.Params.RetainHeights = p.retain
	chain, err := chainstate.New(genesis)
	require.NoError(t, err)
	state := *chain.State()
	state.Ordering.Height, state.Ordering.SettledHeight, state.Checkpoint.Height = height, p.settled, p.checkpoint
	chain, err = chainstate.Load(state)
	require.NoError(t, err)
	var entries []*pb.Entry
	var batch disk.Batch
	for ; height > 0; height-- {
		entries = append(entries, &pb.Entry{Block: abci.RequestFinalizeBlock{Height: height}})
		batch.Put(disk.Key(resultsPrefix, uint64(height)), nil)
		batch.Put(disk.Key(fragmentsPrefix, uint64(height)), nil)
	}
	require.NoError(t, errors.Join(n.ledger.Restore(chain, entries), n.others.Commit(&batch)))
	return n
}

func (n *node) Needs() (int64, bool, error) { return n.needed, n.needed > 0, nil }

func (n *node) Expire(entries []*pb.Entry) error {
	var batch disk.Batch
	for _, entry := range entries {
		batch.Delete(disk.Key(fragmentsPrefix, uint64(entry.Block.Height)))
	}
	return n.others.Commit(&batch)
}

func (n *node) config() Config {
	return Config{Ledger: n.ledger, Fragments: n, Executed: func() int64 { return n.executed }, ExpireResults: func(height int64) error {
		var batch disk.Batch
		return errors.Join(n.others.DeleteBelow(&batch, resultsPrefix, 0, uint64(height)), n.others.Commit(&batch))
	}}
}

func (n *node) requireLowest(t *testing.T, want int64) {
	t.Helper()
	require.Equal(t, want, n.ledger.Base())
	for _, prefix := range []byte{resultsPrefix, fragmentsPrefix} {
		lowest, _, err := n.others.First(prefix)
		require.NoError(t, err)
		require.EqualValues(t, want, lowest, "prefix %c", prefix)
	}
}

func TestRetentionStopsAtTheLowestBound(t *testing.T) {
	const tip = 2*stepHeights + 50
	for name, test := range map[string]struct {
		progress
		lowest int64
	}{
		"off":                    {progress{0, tip, tip, tip, 0}, 1},
		"the setting":            {progress{10, tip, tip, tip, 0}, tip - 9},
		"one height stays":       {progress{1, tip, tip, tip, tip + 1}, tip},
		"a young chain":          {progress{tip + 1, tip, tip, tip, 0}, 1},
		"2/3 of the stake":       {progress{10, 30, tip, tip, 0}, 21},
		"the checkpoint":         {progress{10, tip, 30, tip, 0}, 21},
		"this node's app":        {progress{10, tip, tip, 30, 0}, 21},
		"an app that starts out": {progress{10, tip, tip, 0, 0}, 1},
		"the dispersal layer":    {progress{10, tip, tip, tip, 7}, 7},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := filled(t, disktest.New(), tip, test.progress)
				defer func() {
					n.close()
					<-time.After(time.Minute) // goleveldb's last goroutine ends on a timer.
				}()
				ctx, cancel := context.WithTimeout(t.Context(), interval*3/2) // One round.
				defer cancel()
				require.NoError(t, Run(ctx, n.config()))
				n.requireLowest(t, test.lowest)
			})
		})
	}
}

func TestACrashBetweenTheStoresLeavesNothingBehind(t *testing.T) {
	p, cut := progress{retain: 3, settled: 10, checkpoint: 10, executed: 10}, 0
	for _, restart := range []func(*disktest.Disk){(*disktest.Disk).Restart, (*disktest.Disk).Heal} {
		for writes, crashed := 0, true; crashed; writes++ {
			d := disktest.New()
			n := filled(t, d, 10, p)
			d.FailAfter(writes)
			_, err := step(t.Context(), n.config())
			crashed = d.Failed()
			require.Equal(t, crashed, err != nil)
			n.close()
			restart(d)

			n = open(t, d, p)
			if lowest, _, _ := n.others.First(fragmentsPrefix); lowest > uint64(n.ledger.Base()) {
				cut++
			}
			_, err = step(t.Context(), n.config())
			require.NoError(t, err)
			n.requireLowest(t, 8)
			n.close()
		}
	}
	require.Positive(t, cut, "no crash came just before the ledger's turn")
}

func TestAWishDecidesOnTheResultsButNeverShortensTheDuty(t *testing.T) {
	const tip = 300
	for name, test := range map[string]struct {
		chain, operator, app int64 // An app of -1 has yet to commit.
		results, duty        int64
	}{
		"an app on a chain that keeps all": {0, 0, 100, 100, 1},
		"an app that needs less":           {200, 0, 150, 150, 101},
		"an app that needs more":           {200, 0, 50, 50, 50},
		"an app that has yet to say":       {200, 0, -1, 1, 1},
		"an operator who keeps less":       {200, 100, 0, 201, 101},
		"an operator who keeps more":       {100, 200, 0, 101, 101},
		"the longer of two wishes":         {0, 200, 150, 101, 1},
		"what proves the checkpoint":       {0, 1, tip, tip - recentHeights, 1},
	} {
		n := filled(t, disktest.New(), tip, progress{retain: test.chain, settled: tip, checkpoint: tip, executed: tip})
		cfg := n.config()
		cfg.Heights, cfg.AppRetains = test.operator, func() (int64, bool) { return test.app, test.app >= 0 }
		expire := cfg.ExpireResults
		cfg.ExpireResults = func(height int64) error { return expire(max(height, 0)) }
		_, err := step(t.Context(), cfg)
		require.NoError(t, err)
		require.Equal(t, test.duty, n.ledger.Base(), name)
		for prefix, want := range map[byte]int64{resultsPrefix: test.results, fragmentsPrefix: test.duty} {
			lowest, _, err := n.others.First(prefix)
			require.NoError(t, err)
			require.EqualValues(t, want, lowest, name)
		}
		n.close()
	}
}

func TestAShortWishOnAShortChainKeepsTheRecentResults(t *testing.T) {
	const tip = 200
	n := filled(t, disktest.New(), tip, progress{retain: 2, settled: tip, checkpoint: tip, executed: tip})
	defer n.close()
	cfg := n.config()
	cfg.Heights = 5
	_, err := step(t.Context(), cfg)
	require.NoError(t, err)
	lowest, _, err := n.others.First(resultsPrefix)
	require.NoError(t, err)
	require.LessOrEqual(t, int(lowest), tip-recentHeights)
}
