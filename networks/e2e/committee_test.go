package e2e

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"path/filepath"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/testnet"
)

func promptUpdates(s *testnet.Spec) { s.Params.UpdateIntervalHeights = 1 }

func (c *chain) key(index int) crypto.PubKey {
	return privval.LoadFilePVEmptyState(filepath.Join(c.Home(index), "config", "priv_validator_key.json"), "").Key.PubKey
}

func (c *chain) update(index int, power int64) types.Tx {
	return fmt.Appendf(nil, "val=ed25519!%s!%d", base64.StdEncoding.EncodeToString(c.key(index).Bytes()), power)
}

// reweight has the app give a node a power, and waits until CometBFT and the committee both have it.
func (c *chain) reweight(via, index int, power int64) {
	c.t.Helper()
	epoch := c.status(via).Epoch
	c.commit(via, c.update(index, power))
	c.await("the next epoch", func(_ int, s *client.DAStatus) bool { return s.Epoch > epoch })
	c.awaitBlocks(2)
	set, err := c.Clients[via].Validators(c.ctx, nil, nil, nil)
	require.NoError(c.t, err)
	var got int64
	for _, v := range set.Validators {
		if v.PubKey.Equals(c.key(index)) {
			got = v.VotingPower
		}
	}
	require.Equal(c.t, power, got)
	require.Len(c.t, c.status(via).Validators, set.Total)
	require.Equal(c.t, power > 0, c.status(index).IsValidator)
}

func (c *chain) awaitSwitchOff(index int) {
	c.t.Helper()
	c.await("the handover", func(i int, s *client.DAStatus) bool { return i != index || s.MaySwitchOff })
}

func TestValidatorsChangeUnderLoad(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode option) {
		c := startChain(t, mode, powers(10, 10, 10, 10, 0), promptUpdates)
		finish := c.load(2000, 0, 1, 4)
		c.reweight(0, 4, 10)
		c.reweight(0, 2, 13)
		c.reweight(2, 1, 0) // Node 1 goes on accepting transactions, before and after.
		c.requireOnly(3, finish()...)

		c.awaitSwitchOff(1)
		require.Contains(t, succeeds(t, "status", "--node", c.Address(1, testnet.PortRPC)), "may be switched off")
		c.await("pruning", func(i int, s *client.DAStatus) bool { return i == 1 || s.SpareBytes == 0 })
	})
}

func TestReplacedValidatorsLeaveTheirHistory(t *testing.T) {
	c := newChain(t, powers(1, 1, 1, 1, 0, 0, 0, 0, 0), promptUpdates)
	c.start(0, 1, 2, 3)
	var sent [][]types.Tx
	for old := range 4 {
		successor := old + 4
		sent = append(sent, c.send(2, 20_000, old)...)
		c.start(successor)
		c.commit(old, c.update(successor, 1))
		c.commit(old, c.update(old, 0))
		c.await("the new committee", func(i int, s *client.DAStatus) bool { return s.IsValidator == (i != old) })
		c.awaitSwitchOff(old)
		c.stop(old)
	}

	t.Log("a new node replays from genesis, with none of the first four and one of their successors down")
	c.kill(5)
	c.start(8)
	c.awaitExecuted(16)
	c.requireOneHistory(sent...)
	c.await("the warning", func(i int, s *client.DAStatus) bool { return i != 4 || s.ShortOfHolders })
}

func TestLeaverKeepsItsTransactionsAndFragmentsUntilOthersHaveThem(t *testing.T) {
	c := startChain(t, powers(1, 1, 1, 1, 1), promptUpdates)
	sent := c.send(3, 5000, 4)
	c.awaitExecuted(3)
	c.kill(3)
	c.reweight(0, 4, 0)
	status := c.status(4)
	require.True(t, status.ShortOfHolders)
	require.False(t, status.MaySwitchOff, "a validator has yet to confirm its share")

	t.Log("what it accepts while the chain is stalled survives its crash, and nothing executes twice")
	c.kill(2)
	sent[0] = append(sent[0], c.send(3, 5000, 4)[0]...)
	c.kill(4)
	c.start(2, 3, 4)
	c.awaitSwitchOff(4)
	c.awaitSettled()
	c.requireOnly(1, sent...)
}

// updatingApp returns the updates that a transaction stands for.
type updatingApp struct {
	*gatedApp
	updates map[string]abci.ResponseFinalizeBlock
}

func (a updatingApp) FinalizeBlock(ctx context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	response, err := a.App.FinalizeBlock(ctx, req)
	for _, tx := range req.Txs {
		if update, ok := a.updates[string(tx)]; ok && err == nil {
			response.ValidatorUpdates, response.ConsensusParamUpdates = update.ValidatorUpdates, update.ConsensusParamUpdates
		}
	}
	return response, err
}

func TestParametersPassThroughAndNoUpdateHaltsTheChain(t *testing.T) {
	c := newChain(t, powers(1), promptUpdates)
	validators := func(key []byte, power int64) abci.ResponseFinalizeBlock {
		return abci.ResponseFinalizeBlock{ValidatorUpdates: []abci.ValidatorUpdate{abci.Ed25519ValidatorUpdate(key, power)}}
	}
	params := func(p cmtproto.ConsensusParams) abci.ResponseFinalizeBlock {
		return abci.ResponseFinalizeBlock{ConsensusParamUpdates: &p}
	}
	stranger := []byte(rand.Text() + "123456")
	updates := map[string]abci.ResponseFinalizeBlock{
		"bad=no validators left": validators(c.key(0).Bytes(), 0),
		"bad=unknown leaver":     validators(stranger, 0),
		"bad=negative power":     validators(stranger, -1),
		"bad=too much power":     validators(stranger, 1<<62),
		"bad=no key":             {ValidatorUpdates: []abci.ValidatorUpdate{{Power: 1}}},
		"bad=tiny blocks":        params(cmtproto.ConsensusParams{Block: &cmtproto.BlockParams{MaxBytes: 1000}}),
		"bad=no extensions":      params(cmtproto.ConsensusParams{Abci: &cmtproto.ABCIParams{}}),
	}
	app := updatingApp{gatedApp: newGatedApp(t), updates: maps.Clone(updates)}
	app.updates["good=1"] = params(cmtproto.ConsensusParams{
		Block: &cmtproto.BlockParams{MaxBytes: 3_000_000, MaxGas: 77}, Version: &cmtproto.VersionParams{App: 9},
	})
	c.startWith(0, "socket", app)
	c.start()
	for tx := range updates {
		c.commit(0, types.Tx(tx))
	}
	c.commit(0, types.Tx("good=1"))
	var height int64
	c.eventually("the parameters", func(ctx context.Context) bool {
		header, err := c.Clients[0].Header(ctx, nil)
		if err == nil && header.Header != nil && header.Header.Version.App == 9 {
			height = header.Header.Height
		}
		return height > 0
	})
	got, err := c.Clients[0].ConsensusParams(c.ctx, &height)
	require.NoError(t, err)
	require.Equal(t, types.BlockParams{MaxBytes: 3_000_000, MaxGas: 77}, got.ConsensusParams.Block)
	require.Zero(t, c.status(0).Epoch)
	c.awaitLog(0, "updates with which the chain could not run")

	c.kill(0)
	require.NoError(t, c.StartNode(0, "--proxy_app", "tcp://"+c.Address(0, portApp)))
	c.start()
	c.commit(0, types.Tx("after=restart"))
}
