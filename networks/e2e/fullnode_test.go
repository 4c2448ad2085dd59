package e2e

import (
	"bytes"
	"path/filepath"
	"testing"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/privval"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/node"
)

func TestFullNodeFollowsAndForwardsInOrder(t *testing.T) {
	c := startChain(t, powers(1, 1, 1, 1, 0))
	sent := c.send(20, 3000, 4, 0)
	c.commit(4, randomTx("through a full node", 100))

	t.Log("whichever validator it has picked fails at some point, and so does the node itself")
	for validator := range 4 {
		sent[0] = append(sent[0], c.send(3, 3000, 4)[0]...)
		c.kill(validator)
		sent[0] = append(sent[0], c.send(3, 3000, 4)[0]...)
		if validator == 1 {
			c.kill(4)
			require.NoError(t, c.StartNode(4))
		}
		c.start(validator)
	}
	c.awaitSettled()
	c.requireOnly(1, sent...)
	status := c.status(4)
	require.False(t, status.IsValidator)
	require.Zero(t, status.KeptBytes+status.SpareBytes, "a full node stores no fragments")
}

// Its address decides where it would stand in the committee, and that may be beyond the last lane.
func TestAFullNodeReportsWhatItHasAcceptedWhateverItsAddress(t *testing.T) {
	c := newChain(t, powers(1, 0, 0))
	for index, side := range map[int]int{1: -1, 2: 1} {
		key := ed25519.GenPrivKey()
		for bytes.Compare(key.PubKey().Address(), c.key(0).Address()) != side {
			key = ed25519.GenPrivKey()
		}
		privval.NewFilePV(key, filepath.Join(c.Home(index), "config", "priv_validator_key.json"), "").Key.Save()
		c.startAlone(index)
		status, err := c.Clients[index].TxStatus(c.ctx, c.send(1, 100, index)[0][0].Hash())
		require.NoError(t, err)
		require.Equal(t, client.StageAccepted, status.Stage)
	}
}

func TestFullNodesHaveAnAllowanceOfTheirOwn(t *testing.T) {
	c := startChain(t, powers(1, 1, 0), configured(func(_ int, cfg *node.Config) { cfg.EAVID.FullNodeConnections = 0 }))
	first := c.commit(0, randomTx("first", 1000))
	c.kill(1)
	c.start(1)
	last := c.commit(1, randomTx("last", 1000))
	c.await("the full node's blocks", func(_ int, s *client.DAStatus) bool { return s.CheckpointHeight >= last })
	require.Equal(t, first-1, c.status(2).ExecutedHeight, "its allowance is spent, and the validators' is not")
}
