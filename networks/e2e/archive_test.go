package e2e

import (
	"context"
	"fmt"
	"testing"
	"time"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

// forgetfulApp needs only its last height.
type forgetfulApp struct{ *gatedApp }

func (a forgetfulApp) Commit(ctx context.Context, req *abcitypes.RequestCommit) (*abcitypes.ResponseCommit, error) {
	if _, err := a.App.Commit(ctx, req); err != nil {
		return nil, err
	}
	info, err := a.Info(ctx, &abcitypes.RequestInfo{})
	return &abcitypes.ResponseCommit{RetainHeight: info.GetLastBlockHeight()}, err
}

func TestANodeChoosesWhatItKeepsButForItsDuty(t *testing.T) {
	c := newChain(t, configured(func(i int, cfg *node.Config) {
		cfg.CometBFT.Consensus.TimeoutPropose = 400 * time.Millisecond // That halves the wait of idle blocks.
		cfg.EAVID.RetainHeights = map[int]int64{1: 5}[i]
	}))
	c.startWith(0, "socket", forgetfulApp{openApp(t)})
	c.start(1, 2, 3)
	tx := randomTx("old", 30_000)
	height := c.commit(0, tx)
	finish := c.load(100, 0, 1, 2)
	c.await("the results to go", func(i int, s *client.DAStatus) bool { return i > 1 || s.LowestHeight > height })
	finish()
	for i := range 2 {
		_, err := c.Clients[i].BlockResults(c.ctx, &height)
		require.ErrorContains(t, err, "past retention")
		c.eventually("CometBFT's blocks to go", func(ctx context.Context) bool {
			status, err := c.Clients[i].Status(ctx)
			return err == nil && status.SyncInfo.EarliestBlockHeight > height
		})
		_, err = c.Clients[i].Checkpoint(c.ctx)
		require.NoError(t, err)
	}
	c.requireProvenBatch(height, tx, c.Clients[2], c.Clients[0], c.Clients[1])
}

func TestAnArchiveServesWhatTheValidatorsHaveDeleted(t *testing.T) {
	t.Parallel()
	for name, archive := range map[string]int{"a full node": 4, "a validator": 3} {
		t.Run(name, func(t *testing.T) {
			c := newChain(t, retain(6), powers(1, 1, 1, 1, 0, 0), configured(func(i int, cfg *node.Config) { cfg.EAVID.Archive = i == archive }))
			c.editFile(5, "config.toml", `archives = ""`, fmt.Sprintf("archives = %q", c.Address(archive, testnet.PortDispersal)))
			c.start(0, 1, 2, 3, 4)
			tx := randomTx("old", 30_000)
			height := c.commit(archive, tx)
			c.await("retention", func(i int, s *client.DAStatus) bool {
				return i == archive || s.LowestHeight > height && s.KeptBytes == 0
			})
			c.stop(archive)
			c.start(archive)

			require.True(t, c.status(archive).Archive)
			found, err := c.Clients[archive].Tx(c.ctx, tx.Hash(), false)
			require.NoError(t, err)
			require.Equal(t, tx, found.Tx)
			c.requireProvenBatch(height, tx, c.Clients[archive])
			require.Less(t, c.status(archive).KeptBytes, int64(len(tx))*11/10)

			t.Log("a new node replays from genesis")
			c.start(5)
			c.awaitExecuted(1)
			require.Equal(t, c.query(0, "old"), c.query(5, "old"))
		})
	}
}
