package e2e

import (
	"os"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/node"
)

// slowBook stands in for a slow disk: CometBFT logs just before it writes its address book.
type slowBook struct{ log.Logger }

func (l slowBook) With(...any) log.Logger { return l }

func (slowBook) Info(message string, _ ...any) {
	if message == "Saving AddrBook to file" {
		time.Sleep(500 * time.Millisecond)
	}
}

func TestStopWaitsForTheAddressBook(t *testing.T) {
	c := newChain(t, powers(1), configured(func(_ int, cfg *node.Config) {
		cfg.CometBFT.Instrumentation.Prometheus, cfg.CometBFT.P2P.PexReactor = false, true
	}))
	cfg, err := node.LoadConfig(c.Home(0), nil)
	require.NoError(t, err)
	n, err := node.Start(c.ctx, cfg, proxy.NewLocalClientCreator(abci.NewBaseApplication()), slowBook{log.NewNopLogger()})
	require.NoError(t, err)
	atStart, statErr := os.Stat(cfg.CometBFT.P2P.AddrBookFile())
	require.NoError(t, n.Stop())
	require.NoError(t, statErr)

	atStop, err := os.Stat(cfg.CometBFT.P2P.AddrBookFile())
	require.NoError(t, err)
	require.False(t, os.SameFile(atStart, atStop), "the last write is still to come")
}
