package e2e

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/node"
)

func TestADeadProposerIsPassedOverUntilItReturns(t *testing.T) {
	const wholeWait = 8 * time.Second
	c := startChain(t, configured(func(_ int, cfg *node.Config) { cfg.CometBFT.Consensus.TimeoutPropose = wholeWait }))
	finish := c.load(100, 0, 1, 2)
	c.awaitBlocks(6)
	c.kill(3)
	c.awaitBlocks(8)
	first := c.status(0).OrderedHeight
	c.awaitBlocks(13)

	var passedOver, byReceipts int
	var last time.Time
	for height := first; height <= first+12; height++ {
		got, err := c.Clients[0].Block(c.ctx, &height)
		require.NoError(t, err)
		if height > first {
			require.Less(t, got.Block.Time.Sub(last), wholeWait, "block %d has waited for the timeout", height-1)
		}
		if last = got.Block.Time; got.Block.LastCommit.Round > 0 {
			passedOver++
		}
		var votes pb.Votes
		require.NoError(t, votes.Unmarshal(got.Block.Txs[0]))
		byReceipts += len(votes.Signers)
	}
	require.GreaterOrEqual(t, passedOver, 3)
	require.Positive(t, byReceipts)

	height := c.status(0).OrderedHeight
	c.start(3)
	c.eventually("a block of node3's", func(ctx context.Context) bool {
		for {
			got, err := c.Clients[0].Header(ctx, &height)
			if err != nil || got.Header == nil {
				return false
			}
			if height++; bytes.Equal(got.Header.ProposerAddress, c.key(3).Address()) {
				return true
			}
		}
	})
	c.requireOnly(0, finish()...)
}

func TestAnIdleChainMakesFewBlocksAndWakesForATransaction(t *testing.T) {
	const interval = 4 * time.Second // Far beyond timeout_propose.
	c := startChain(t, configured(func(_ int, cfg *node.Config) { cfg.EAVID.IdleInterval = interval }))
	block := func(height int64) *types.Block {
		got, err := c.Clients[0].Block(c.ctx, &height)
		require.NoError(t, err)
		return got.Block
	}
	c.await("a long wait that has cost no round", func(_ int, s *client.DAStatus) bool {
		height := c.status(0).OrderedHeight
		return s.OrderedHeight > 2 && block(height).Time.Sub(block(height-1).Time) >= interval && block(height).LastCommit.Round == 0
	})
	sent := c.send(1, 10, 2)
	c.awaitExecuted(1)
	c.requireOnly(0, sent...)
}

// CometBFT leaves block sync at once for these validators, so they go through each of their old turns, as after a partition.
func TestAValidatorThatIsBehindHoldsBackNoBlocks(t *testing.T) {
	brisk := configured(func(_ int, cfg *node.Config) { cfg.EAVID.IdleInterval = 50 * time.Millisecond })
	catchUp := func(c *chain, index int) {
		height := c.status(0).OrderedHeight
		c.reconfigure(index, func(cfg *node.Config) { cfg.EAVID.IdleInterval = time.Minute }) // Its turns would outlast the test.
		c.startAlone(index)
		c.await("the old blocks", func(_ int, s *client.DAStatus) bool { return s.OrderedHeight >= height })
	}
	t.Parallel()
	t.Run("at heights that it has missed", func(t *testing.T) {
		c := startChain(t, brisk)
		c.commit(3, types.Tx("a=1"))
		c.stop(3)
		c.awaitBlocks(40)
		catchUp(c, 3)
	})
	t.Run("at heights that it has signed", func(t *testing.T) {
		c := startChain(t, brisk, powers(10, 10, 10))
		c.awaitBlocks(40)
		c.stop(2)
		succeeds(t, "reset-state", "--home", c.Home(2))
		catchUp(c, 2)
	})
}
