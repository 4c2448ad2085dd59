package e2e

import (
	"os"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/node"
)

func TestRemoteSigner(t *testing.T) {
	c := newChain(t, powers(1, 1))
	cfg, err := node.LoadConfig(c.Home(0), nil)
	require.NoError(t, err)
	file, err := node.ReadGenesis(cfg.CometBFT.GenesisFile())
	require.NoError(t, err)
	key := privval.LoadFilePV(cfg.CometBFT.PrivValidatorKeyFile(), cfg.CometBFT.PrivValidatorStateFile())
	require.NoError(t, os.Remove(cfg.CometBFT.PrivValidatorKeyFile()))

	address := c.Address(0, portApp)
	endpoint := privval.NewSignerDialerEndpoint(log.NewNopLogger(), privval.DialTCPFn(address, 10*time.Second, ed25519.GenPrivKey()),
		privval.SignerDialerEndpointConnRetries(1000))
	signer := privval.NewSignerServer(endpoint, file.Doc.ChainID, key)
	require.NoError(t, signer.Start())
	require.NoError(t, c.StartNode(0, "--priv_validator_laddr", "tcp://"+address))
	c.start(1)
	sent := c.send(2, 100, 0, 1)
	c.awaitExecuted(4)
	c.requireOneHistory(sent...)
	require.NoError(t, c.Stop())
	require.NoError(t, signer.Stop())
}
