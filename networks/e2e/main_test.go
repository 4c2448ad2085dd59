// Package e2e tests the eavid binary: real processes, sockets and disks, all on loopback.
package e2e

import (
	"bytes"
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/dev/mutate"
	"github.com/eavid/eavid/internal/dev/racelog"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

// patience bounds a whole test. It is far above what a loaded machine needs.
var patience = 4 * time.Minute

var binary string

func TestMain(m *testing.M) {
	// Without it, most of a test's time goes to waiting for blocks, so few processors can run more than one each.
	if mutate.RaceFlag() == nil {
		_ = flag.Set("test.parallel", fmt.Sprint(max(4, runtime.GOMAXPROCS(0)))) // The command line overrides it.
	} else {
		patience *= 3
	}
	if err := runTests(m); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	dir, err := os.MkdirTemp("", "eavid-e2e")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary = filepath.Join(dir, "eavid")
	if err := build(binary, "../../cmd/eavid", mutate.RaceFlag()); err != nil {
		return err
	}
	return racelog.Run(m)
}

func build(output, pkg string, flags []string) error {
	args := slices.Concat([]string{"build", "-o", output}, flags, []string{pkg})
	if out, err := exec.CommandContext(context.Background(), "go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", pkg, err, out)
	}
	return nil
}

func inBothModes(t *testing.T, test func(*testing.T, option)) {
	t.Parallel()
	for _, mode := range []dispersal.Mode{dispersal.Lean, dispersal.Echo} {
		t.Run(string(mode), func(t *testing.T) {
			test(t, func(s *testnet.Spec) { s.Params.Dispersal = mode })
		})
	}
}

// inEveryWay adds lean mode with whole pairs sent at once, where there are always spares to prune.
func inEveryWay(t *testing.T, test func(*testing.T, option)) {
	inBothModes(t, test)
	t.Run("unstaggered", func(t *testing.T) {
		test(t, configured(func(_ int, cfg *node.Config) { cfg.EAVID.StaggeredSending = false }))
	})
}

type option func(*testnet.Spec)

func powers(p ...int64) option { return func(s *testnet.Spec) { s.Powers = p } }

func configured(edit func(index int, cfg *node.Config)) option {
	return func(s *testnet.Spec) {
		before := s.Edit
		s.Edit = func(index int, cfg *node.Config) {
			before(index, cfg)
			edit(index, cfg)
		}
	}
}

// chain is a testnet under test. Every node must stop cleanly at the end.
type chain struct {
	*testnet.Cluster
	t   *testing.T
	ctx context.Context
}

var (
	portsMu  sync.Mutex
	nextPort = 12000 + os.Getpid()%4*4000
)

// freePorts returns a base port whose range no other test gets, even while its nodes are down.
func freePorts(t *testing.T, validators int) int {
	portsMu.Lock()
	defer portsMu.Unlock()
	base, err := testnet.FreeBasePort(t.Context(), nextPort, validators)
	require.NoError(t, err)
	if nextPort = base + validators*testnet.PortsPerNode; nextPort > 32000 {
		nextPort = 12000
	}
	return base
}

func newChain(t *testing.T, options ...option) *chain {
	t.Parallel()
	spec := &testnet.Spec{Dir: t.TempDir(), Powers: []int64{1, 1, 1, 1}, Params: blocks.DefaultParams()}
	spec.Edit = func(_ int, cfg *node.Config) {
		cfg.CometBFT.RPC.TimeoutBroadcastTxCommit = time.Minute
		cfg.CometBFT.Consensus.TimeoutPrecommit = 200 * time.Millisecond
		cfg.EAVID.IdleInterval = 500 * time.Millisecond // Many tests wait for heights.
	}
	for _, o := range options {
		o(spec)
	}
	spec.BasePort = freePorts(t, len(spec.Powers))
	cluster, err := testnet.NewCluster(binary, spec)
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(func() {
		cancel()
		for _, i := range cluster.Running() {
			if t.Failed() {
				t.Logf("node%d:\n%s", i, cluster.Nodes[i].LogTail(30))
			}
		}
		assert.NoError(t, cluster.Stop())
	})
	return &chain{Cluster: cluster, t: t, ctx: ctx}
}

func startChain(t *testing.T, options ...option) *chain {
	c := newChain(t, options...)
	require.NoError(t, c.StartAll(c.ctx))
	return c
}

func (c *chain) start(indexes ...int) {
	for _, i := range indexes {
		require.NoError(c.t, c.StartNode(i))
	}
	require.NoError(c.t, c.AwaitLinks(c.ctx))
}

func (c *chain) kill(indexes ...int) {
	for _, i := range indexes {
		c.Nodes[i].Kill()
		c.Nodes[i] = nil
	}
}

// reconfigure changes a node's config.toml, for its next start.
func (c *chain) reconfigure(index int, edit func(cfg *node.Config)) {
	cfg, err := node.LoadConfig(c.Home(index), nil)
	require.NoError(c.t, err)
	edit(cfg)
	require.NoError(c.t, cfg.Write())
}

func (c *chain) status(index int) *client.DAStatus {
	status, err := c.Status(c.ctx, index)
	require.NoError(c.t, err)
	return status
}

func (c *chain) await(what string, condition func(index int, s *client.DAStatus) bool) {
	c.t.Helper()
	require.NoError(c.t, c.Await(c.ctx, what, condition))
}

// awaitExecuted waits until every running node's app has committed exactly so many transactions.
func (c *chain) awaitExecuted(txs int) {
	c.t.Helper()
	var height int64
	c.await("execution", func(_ int, s *client.DAStatus) bool {
		height = max(height, s.OrderedHeight)
		return s.ExecutedTxs == int64(txs)
	})
	c.await("the app's commit", func(_ int, s *client.DAStatus) bool { return s.ExecutedHeight >= height })
}

func (c *chain) awaitPruned() {
	c.t.Helper()
	c.await("pruning", func(_ int, s *client.DAStatus) bool { return s.SpareBytes == 0 && s.KeptBytes > 0 })
}

func (c *chain) awaitBlocks(count int64) {
	c.t.Helper()
	height := c.status(c.Running()[0]).OrderedHeight + count
	c.await("more blocks", func(_ int, s *client.DAStatus) bool { return s.OrderedHeight >= height })
}

// randomTx returns a kvstore transaction whose value occurs nowhere else.
func randomTx(key string, valueBytes int) types.Tx {
	value := make([]byte, valueBytes)
	_, _ = rand.Read(value)
	return append([]byte(key+"="), value...)
}

// send gives each of the nodes count transactions by broadcast_tx_sync, all nodes at once. All
// write the same keys, so the result depends on the order. It returns them by node.
func (c *chain) send(count, valueBytes int, indexes ...int) [][]types.Tx {
	sent := make([][]types.Tx, len(indexes))
	var senders errgroup.Group
	for n, i := range indexes {
		senders.Go(func() error {
			for key := range count {
				tx := randomTx(fmt.Sprint("key", key), valueBytes)
				result, err := c.Clients[i].BroadcastTxSync(c.ctx, tx)
				if err != nil || result.Code != 0 {
					return fmt.Errorf("node%d: %v: %w", i, result, err)
				}
				sent[n] = append(sent[n], tx)
			}
			return nil
		})
	}
	require.NoError(c.t, senders.Wait())
	return sent
}

func (c *chain) commit(index int, tx types.Tx) int64 {
	c.t.Helper()
	result, err := c.Clients[index].BroadcastTxCommit(c.ctx, tx)
	if err != nil {
		c.logStates()
	}
	require.NoError(c.t, err)
	require.Zero(c.t, result.CheckTx.Code, result.CheckTx.Log)
	require.Zero(c.t, result.TxResult.Code, result.TxResult.Log)
	return result.Height
}

// logStates says where the nodes are, for a chain that has stalled.
func (c *chain) logStates() {
	for _, i := range c.Running() {
		status, _ := c.Status(c.ctx, i)
		c.t.Logf("node%d: %+v", i, status)
		if state, err := c.Clients[i].DumpConsensusState(c.ctx); err == nil {
			c.t.Logf("%s\n%s", state.RoundState, state.Peers)
		}
	}
}

func (c *chain) query(index int, key string) []byte {
	result, err := c.Clients[index].ABCIQuery(c.ctx, "", []byte(key))
	require.NoError(c.t, err)
	return result.Response.Value
}

// requireOneHistory checks that all running nodes have each transaction at one position, each
// sender's in the order sent, and one app hash.
func (c *chain) requireOneHistory(sent ...[]types.Tx) {
	c.t.Helper()
	type position struct{ height, index int64 }
	taken := map[position]bool{}
	for _, txs := range sent {
		var previous position
		for _, tx := range txs {
			var positions []position
			for _, i := range c.Running() {
				found, err := c.Clients[i].Tx(c.ctx, tx.Hash(), false)
				require.NoError(c.t, err, "node%d", i)
				require.True(c.t, bytes.Equal(tx, found.Tx), "node%d returns other bytes", i)
				require.Zero(c.t, found.TxResult.Code)
				positions = append(positions, position{found.Height, int64(found.Index)})
			}
			at := positions[0]
			require.Len(c.t, slices.Compact(positions), 1, "positions by node")
			require.False(c.t, taken[at], "two transactions at %v", at)
			require.True(c.t, at.height > previous.height || at.height == previous.height && at.index > previous.index,
				"%v does not follow %v", at, previous)
			taken[at], previous = true, at
		}
	}
	var hashes []string
	for _, i := range c.Running() {
		info, err := c.Clients[i].ABCIInfo(c.ctx)
		require.NoError(c.t, err)
		require.NotEqual(c.t, make([]byte, 32), info.Response.LastBlockAppHash)
		hashes = append(hashes, fmt.Sprintf("%X", info.Response.LastBlockAppHash))
	}
	require.Len(c.t, slices.Compact(hashes), 1, "app hashes by node")
}

// files returns the contents of the files in a part of a node's data folder, joined.
func (c *chain) files(index int, part string) []byte {
	var all []byte
	dir := os.DirFS(filepath.Join(c.Home(index), "data"))
	require.NoError(c.t, fs.WalkDir(dir, part, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			content, _ := fs.ReadFile(dir, path) // The node may just have removed it.
			all = append(all, content...)
		}
		return err
	}))
	return all
}

// containsAny reports whether data has a piece from the start, middle or end of any transaction.
func containsAny(data []byte, txs []types.Tx) bool {
	const piece = 16
	return slices.ContainsFunc(txs, func(tx types.Tx) bool {
		return bytes.Contains(data, tx[:piece]) || bytes.Contains(data, tx[len(tx)/2:][:piece]) ||
			bytes.Contains(data, tx[len(tx)-piece:])
	})
}
