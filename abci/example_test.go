package abci_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net"
	"os"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/abci"
	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/dispersal"
)

// A chain of one validator, with no servers. Package node does all this from a home folder.
func Example() {
	ctx := context.Background()
	home, err := os.MkdirTemp("", "eavid")
	check(err)
	defer func() { check(os.RemoveAll(home)) }()

	config.EnsureRoot(home)
	cfg := config.TestConfig().SetRoot(home)
	cfg.P2P.ListenAddress, cfg.RPC.ListenAddress = "tcp://127.0.0.1:0", ""
	cfg.P2P.PexReactor = false // With it, CometBFT writes its address book after Stop has returned.
	signer := privval.GenFilePV(cfg.PrivValidatorKeyFile(), cfg.PrivValidatorStateFile())
	nodeKey, err := p2p.LoadOrGenNodeKey(cfg.NodeKeyFile())
	check(err)
	genesis := &types.GenesisDoc{ChainID: "example", Validators: []types.GenesisValidator{{PubKey: signer.Key.PubKey, Power: 1}}}
	check(genesis.ValidateAndComplete())
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	check(err)

	app, err := abci.Open(ctx, abci.Config{
		CometBFT: cfg, ChainID: genesis.ChainID, Params: blocks.DefaultParams(),
		App:       proxy.NewLocalClientCreator(abcitypes.NewBaseApplication()), // Yours goes here.
		Validator: signer.GetAddress(),
		Dispersal: dispersal.Config{Key: ed25519.PrivateKey(nodeKey.PrivKey.Bytes()), Listener: listener},
	})
	check(err)
	defer func() { check(app.Close()) }()

	// CometBFT itself never sees a transaction.
	inner := *cfg
	inner.Mempool, inner.TxIndex = config.DefaultMempoolConfig(), &config.TxIndexConfig{Indexer: "null"}
	inner.Mempool.Type = config.MempoolTypeApp
	comet, err := cmtnode.NewNode(&inner, app.Signer(signer), nodeKey, app.Consensus(),
		func() (*types.GenesisDoc, error) { return genesis, nil },
		config.DefaultDBProvider, cmtnode.DefaultMetricsProvider(cfg.Instrumentation), log.NewNopLogger())
	check(err)
	check(app.Start(ctx))
	check(comet.Start())
	defer func() {
		check(comet.Stop())
		comet.Wait()
	}()

	tx := []byte("name=satoshi")
	wait, stop := app.Watch(tx)
	defer stop()
	_, _, err = app.Mempool().Add(ctx, tx)
	check(err)
	outcome, err := wait(ctx)
	check(err)

	// The node has only fragments by now, and rebuilds the transaction from those.
	txs, err := app.Txs(ctx, []abci.Position{outcome.Position})
	check(err)
	fmt.Printf("%s has executed with code %d\n", txs[0].Tx, outcome.Result.Code)

	// Output: name=satoshi has executed with code 0
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
