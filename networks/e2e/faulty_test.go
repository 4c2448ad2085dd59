package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/dev/mutate"
)

func TestValidatorDispersesANonCodeword(t *testing.T) {
	// This build spoils the last parity fragment of a batch whose last byte is "!".
	faulty := filepath.Join(t.TempDir(), "faulty")
	require.NoError(t, build(faulty, "../../cmd/eavid", mutate.Flags(t, mutate.Edit{
		File: "codec/encode.go",
		Old:  "	for i, fragment := range fragments {",
		New: `if len(e.payload) > 0 && e.payload[len(e.payload)-1] == '!' { fragments[c.n-1][0]++ }
			for i, fragment := range fragments {`,
	})))
	poison := types.Tx("poison=" + strings.Repeat("!", 5000))

	inBothModes(t, func(t *testing.T, mode option) {
		c := newChain(t, mode)
		var err error
		c.Nodes[3], err = c.Start(faulty, 3)
		require.NoError(t, err)
		c.start(0, 1, 2)
		_, err = c.Clients[3].BroadcastTxSync(c.ctx, poison)
		require.NoError(t, err)

		if c.Params.Dispersal == dispersal.Lean {
			t.Log("the root is ordered and executes as empty, so its author, who runs the payload, diverges")
			require.ErrorContains(t, c.Nodes[3].Wait(), "this node has diverged")
			c.Nodes[3] = nil
			c.await("the verdict", func(i int, _ *client.DAStatus) bool {
				return strings.Contains(c.Nodes[i].LogTail(100), "invalid batch, which executes as empty")
			})
		} else {
			t.Log("every node aborts, so the root is never ordered")
			c.await("the Echoes", func(_ int, s *client.DAStatus) bool { return s.SpareBytes > 0 })
			c.awaitBlocks(4)
			require.Zero(t, c.status(0).OrderedBytes)
		}

		sent := c.send(3, 1000, 0, 1, 2)
		c.awaitExecuted(9)
		c.requireOneHistory(sent...)
		for _, i := range c.Running() {
			require.Nil(t, c.query(i, "poison"))
			_, err := c.Clients[i].Tx(c.ctx, poison.Hash(), false)
			require.ErrorContains(t, err, "not found")
		}
	})
}
