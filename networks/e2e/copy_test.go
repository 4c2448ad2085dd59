package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/node"
)

// copyData gives a stopped node the data folder of another, but for its signing state.
func (c *chain) copyData(from, to int) {
	data := filepath.Join(c.Home(to), "data")
	signing := filepath.Join(data, "priv_validator_state.json")
	state, err := os.ReadFile(signing)
	require.NoError(c.t, err)
	require.NoError(c.t, os.RemoveAll(data))
	require.NoError(c.t, os.CopyFS(data, os.DirFS(filepath.Join(c.Home(from), "data"))))
	require.NoError(c.t, os.WriteFile(signing, state, 0o600)) //nolint:gosec // The test's own folder.
}

func TestNodesStartFromACopyOfAnothersData(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		from, to []int
		marked   bool
	}{
		"a validator's":                      {from: []int{0}, to: []int{3, 5}, marked: true},
		"a full node's":                      {from: []int{4}, to: []int{3, 5}, marked: true},
		"as the first release has left them": {from: []int{0, 4}, to: []int{3, 5}},
	} {
		t.Run(name, func(t *testing.T) {
			c := newChain(t, powers(1, 1, 1, 1, 0, 0), noDuplicateWindow)
			c.start(0, 1, 2, 3, 4)
			sent := c.send(3, 20_000, 0, 1, 3)
			c.awaitExecuted(9)
			c.await("pruning", func(_ int, s *client.DAStatus) bool { return s.SpareBytes == 0 })
			kept := c.status(3).KeptBytes

			t.Log("the copy has accepted transactions, which only its original may send")
			c.stop(1, 2, 3)
			// The validator stops first. What it had taken from the full node might go to a second one after the
			// restart, and only a duplicate window keeps that from executing twice.
			for _, i := range []int{0, 4} {
				if slices.Contains(tc.from, i) {
					sent = append(sent, c.send(2, 100, i)...)
				}
				c.stop(i)
			}
			for i, to := range tc.to {
				c.copyData(tc.from[i%len(tc.from)], to)
				if !tc.marked {
					require.NoError(t, os.Remove(filepath.Join(c.Home(to), "data", "eavid", "owner")))
				}
				c.startAlone(to)
				require.Zero(t, c.status(to).MempoolTxs)
				require.Contains(t, c.Nodes[to].LogTail(20), "a copy of another node's")
			}
			c.start(0, 1, 2, 4)
			sent = append(sent, c.send(2, 100, tc.to...)...)
			c.awaitSettled()
			c.await("its share", func(i int, s *client.DAStatus) bool { return i != 3 || s.KeptBytes > kept })
			c.kill(1) // Retrieval now needs it.
			c.requireOnly(0, sent...)
		})
	}
}

func TestAStartWithTheWrongKeysLosesNothing(t *testing.T) {
	c := newChain(t, powers(1, 1, 0), noDuplicateWindow)
	c.start(0, 1)
	first := types.Tx("first=1")
	c.commit(0, first)
	c.stop(1)
	sent := c.send(2, 100, 0)
	c.stop(0)
	cfg, err := node.LoadConfig(c.Home(0), nil)
	require.NoError(t, err)
	own := *cfg.CometBFT

	cfg.CometBFT.PrivValidatorKey = filepath.Join(c.Home(2), own.PrivValidatorKey)
	require.NoError(t, cfg.Write())
	require.Contains(t, fails(t, "start", "--home", c.Home(0)), "a node key of its own")

	cfg.CometBFT.NodeKey = filepath.Join(c.Home(2), own.NodeKey)
	require.NoError(t, cfg.Write())
	c.startAlone(0)
	require.Zero(t, c.status(0).MempoolTxs)
	c.stop(0)

	cfg.CometBFT = &own
	require.NoError(t, cfg.Write())
	c.start(0, 1)
	c.awaitSettled()
	c.requireOnly(0, []types.Tx{first}, sent[0])
}

// withAccepted returns a stopped chain, of which one node has two accepted transactions that only its journal holds.
// Nodes 2 and 3 are no validators.
func withAccepted(t *testing.T, index int) *chain {
	c := newChain(t, powers(1, 1, 0, 0), noDuplicateWindow)
	c.start(0, 1, 2)
	c.commit(0, types.Tx("first=1"))
	c.awaitExecuted(1)
	for _, i := range c.Running() {
		if i != index {
			c.stop(i)
		}
	}
	c.send(2, 100, index)
	c.stop(index)
	return c
}

func (c *chain) eavidPath(index int, parts ...string) string {
	return filepath.Join(append([]string{c.Home(index), "data", "eavid"}, parts...)...)
}

// useKeys gives node0 the validator key of one home and the node key of another.
func (c *chain) useKeys(validator, nodeKey int) {
	c.reconfigure(0, func(cfg *node.Config) {
		cfg.CometBFT.PrivValidatorKey = filepath.Join(c.Home(validator), "config", "priv_validator_key.json")
		cfg.CometBFT.NodeKey = filepath.Join(c.Home(nodeKey), "config", "node_key.json")
	})
}

// pendingAtStart starts a node alone, and returns how many of the two transactions it has in its mempool.
func (c *chain) pendingAtStart(index int) int {
	c.startAlone(index)
	pending, err := c.Clients[index].UnconfirmedTxs(c.ctx, nil)
	require.NoError(c.t, err)
	c.stop(index)
	return len(slices.DeleteFunc(pending.Txs, func(tx types.Tx) bool { return !bytes.HasPrefix(tx, []byte("key")) }))
}

func TestFirstReleaseDataSurvivesOneWrongKey(t *testing.T) {
	c := withAccepted(t, 0)
	require.NoError(t, os.Remove(c.eavidPath(0, "owner")))
	c.useKeys(3, 0)
	c.pendingAtStart(0)
	c.useKeys(0, 0)
	require.Equal(t, 2, c.pendingAtStart(0), "with its own keys again, the node must have what it has accepted")
}

func TestWrongKeysAreCorrectedOneAtATime(t *testing.T) {
	c := withAccepted(t, 0)
	c.useKeys(3, 3)
	c.pendingAtStart(0)
	c.useKeys(0, 3)
	c.pendingAtStart(0)
	c.useKeys(0, 0)
	require.Equal(t, 2, c.pendingAtStart(0), "with its own keys again, the node must have what it has accepted")
}

func TestACrashWhileSettingAsideLosesNothing(t *testing.T) {
	c := withAccepted(t, 0)
	// This is what a start with the wrong keys leaves, if it dies between its two renames.
	require.NoError(t, os.Mkdir(c.eavidPath(0, "moving-out"), 0o700))
	require.NoError(t, os.Rename(c.eavidPath(0, "journal"), c.eavidPath(0, "moving-out", "journal")))
	require.Equal(t, 2, c.pendingAtStart(0), "with its own keys again, the node must have what it has accepted")
}

func TestAResetCopyOfTheFirstReleaseIsStillACopy(t *testing.T) {
	c := withAccepted(t, 2)
	c.copyData(2, 3)
	require.NoError(t, os.Remove(c.eavidPath(3, "owner")))
	succeeds(t, "reset-state", "--home", c.Home(3))
	require.Zero(t, c.pendingAtStart(3), "the node has taken another's journal for its own")
}
