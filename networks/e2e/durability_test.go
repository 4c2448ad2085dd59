package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

// With no duplicate window, a transaction that was dispersed twice would execute twice.
func noDuplicateWindow(s *testnet.Spec) { s.Params.DuplicateWindowTxs = 0 }

// history returns every transaction that a node's app has got, in order.
func (c *chain) history(index int) []types.Tx {
	var txs []types.Tx
	for page, perPage := 1, 100; ; page++ {
		found, err := c.Clients[index].TxSearch(c.ctx, "tx.height > 0", false, &page, &perPage, "asc")
		require.NoError(c.t, err)
		for _, tx := range found.Txs {
			txs = append(txs, tx.Tx)
		}
		if len(txs) == found.TotalCount {
			return txs
		}
	}
}

// requireOnce checks that all nodes have executed the same transactions, none twice, and among them
// each sender's accepted ones in order. Others may have executed that got no answer.
func (c *chain) requireOnce(accepted ...[]types.Tx) {
	c.await("empty mempools", func(_ int, s *client.DAStatus) bool { return s.MempoolTxs == 0 })
	var executed int64
	for _, i := range c.Running() {
		executed = max(executed, c.status(i).ExecutedTxs)
	}
	c.awaitExecuted(int(executed))
	history, position := c.history(0), map[string]int{}
	for i, tx := range history {
		require.NotContains(c.t, position, string(tx), "executed twice")
		position[string(tx)] = i + 1
	}
	for _, txs := range accepted {
		previous := 0
		for _, tx := range txs {
			require.Greater(c.t, position[string(tx)], previous, "%.20q is lost or out of order", tx)
			previous = position[string(tx)]
		}
	}
	for _, i := range c.Running() {
		require.True(c.t, slices.EqualFunc(history, c.history(i), slices.Equal), "node%d has another history", i)
		for _, tx := range history {
			status, err := c.Clients[i].TxStatus(c.ctx, tx.Hash())
			require.NoError(c.t, err)
			require.Equal(c.t, client.StageExecuted, status.Stage, "%.20q is not indexed", tx)
		}
	}
}

func TestRandomKillsUnderLoadLoseNothing(t *testing.T) {
	c := startChain(t, noDuplicateWindow)
	accepted := make([][]types.Tx, len(c.Nodes))
	var count atomic.Int64
	var senders sync.WaitGroup
	stop := make(chan struct{})
	stopSending := sync.OnceFunc(func() {
		close(stop)
		senders.Wait()
	})
	defer stopSending()
	for i := range c.Nodes {
		senders.Go(func() {
			pace := time.NewTicker(50 * time.Millisecond)
			defer pace.Stop()
			for {
				select {
				case <-pace.C:
				case <-stop:
					return
				}
				tx := randomTx(fmt.Sprint("k", i), 500)
				if result, err := c.Clients[i].BroadcastTxSync(c.ctx, tx); err == nil && result.Code == 0 {
					accepted[i] = append(accepted[i], tx)
					count.Add(1)
				}
			}
		})
	}

	rng := rand.New(rand.NewPCG(1, 2)) // The victims repeat. The moments do not.
	for _, victims := range []int{1, 4, 1, 2, 4} {
		target := count.Load() + 10 + rng.Int64N(40)
		c.await("load", func(int, *client.DAStatus) bool { return count.Load() >= target })
		down := rng.Perm(len(c.Nodes))[:victims]
		c.kill(down...)
		c.start(down...)
	}
	stopSending()
	c.requireOnce(accepted...)
	c.awaitPruned()
}

func TestAFullDiskStopsTheNodeAndLosesNothing(t *testing.T) {
	c := newChain(t, noDuplicateWindow)
	// No file of node 0 can grow beyond 1,024 blocks, which is at most 1 MiB.
	limited := filepath.Join(t.TempDir(), "limited")
	script := fmt.Appendf(nil, "#!/bin/sh\nulimit -f 1024\nexec '%s' \"$@\"\n", binary)
	require.NoError(t, os.WriteFile(limited, script, 0o700))
	var err error
	c.Nodes[0], err = c.Start(limited, 0, "--proxy_app", "noop")
	require.NoError(t, err)
	for i := 1; i < 4; i++ {
		require.NoError(t, c.StartNode(i, "--proxy_app", "noop"))
	}
	c.start()

	var accepted []types.Tx
	for err == nil {
		require.Less(t, len(accepted), 100, "more is accepted than its fragments have room for")
		tx := randomTx("k", 100_000)
		if _, err = c.Clients[0].BroadcastTxSync(c.ctx, tx); err == nil {
			accepted = append(accepted, tx)
		}
	}
	require.NotEmpty(t, accepted)
	require.Regexp(t, "has failed; free up or repair the disk, then restart: .*file too large", c.Nodes[0].Wait().Error())

	require.NoError(t, c.StartNode(0, "--proxy_app", "noop"))
	c.start()
	c.requireOnce(accepted)
	c.awaitPruned()
}

func TestDamagedFragmentsAreNeverServedAndAreRepaired(t *testing.T) {
	c := startChain(t)
	tx := randomTx("k", 30_000)
	c.commit(0, tx)
	c.awaitExecuted(1)
	c.awaitPruned()
	status, err := c.Clients[0].TxStatus(c.ctx, tx.Hash())
	require.NoError(t, err)
	damage := func(index int) {
		files, err := filepath.Glob(filepath.Join(c.Home(index), "data/eavid/fragments/kept/*.seg"))
		require.NoError(t, err)
		file, err := os.OpenFile(files[0], os.O_WRONLY, 0)
		require.NoError(t, err)
		_, err = file.WriteAt([]byte("rot"), 5000)
		require.NoError(t, err)
		require.NoError(t, file.Close())
	}
	repaired := func(index int) {
		c.await("the repair", func(i int, s *client.DAStatus) bool { return i != index || s.RepairedBatches == 1 })
		require.Contains(t, c.Nodes[index].LogTail(100), "stored fragments are damaged")
		c.awaitPruned()
	}

	t.Log("a read finds it")
	damage(1)
	served, err := c.Clients[1].Fragments(c.ctx, status.Root)
	require.NoError(t, err)
	require.Empty(t, served.Runs)
	repaired(1)

	t.Log("and so does the scrub at start, with no read")
	c.kill(2)
	damage(2)
	c.start(2)
	repaired(2)

	payload, err := client.Rebuild(c.ctx, status.Root, c.Clients[1], c.Clients[2], c.Clients[3])
	require.NoError(t, err)
	require.Equal(t, tx, types.Tx(payload[len(payload)-len(tx):]))
}

func TestANodeThousandsOfBatchesBehindCatchesUpUnderLoad(t *testing.T) {
	// Each transaction is a batch, and the absent node would rarely propose.
	c := startChain(t, powers(8, 8, 8, 1), configured(func(_ int, cfg *node.Config) { cfg.EAVID.BatchBytes = 1 }))
	c.kill(3)
	load := func(count int) {
		for i := range 3 {
			var txs [][]byte
			for range count {
				txs = append(txs, randomTx("k", 100))
			}
			c.submit(i, txs...)
		}
	}
	load(700)
	c.awaitExecuted(2100)
	require.NoError(t, c.StartNode(3))
	load(100)
	c.awaitExecuted(2400)
	c.awaitPruned()
	c.requireOneHistory()
}
