package node

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/internal/abci/appconn"
	"github.com/eavid/eavid/internal/abci/consensus"
	"github.com/eavid/eavid/internal/abci/executor"
	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/abci/snapshot"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/bulk"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/forward"
	"github.com/eavid/eavid/internal/genesis"
	"github.com/eavid/eavid/internal/keeper"
	"github.com/eavid/eavid/internal/mempool"
	"github.com/eavid/eavid/internal/metrics"
	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/internal/retention"
	"github.com/eavid/eavid/internal/rpc"
)

const (
	// idleInterval paces a chain that has nothing to order.
	idleInterval = 500 * time.Millisecond
	// smallBatchesInFlight makes a lane seal about one small batch a block, however long a block takes.
	// Each costs every node two syncs and N Dones, and more of them would be ordered no sooner.
	smallBatchesInFlight = 3
	streamDelay          = 500 * time.Millisecond
)

// parts is a node while it is put together. Each step fills in the fields below its comment.
type parts struct {
	*Node
	creator proxy.ClientCreator
	stages  *metrics.Stages

	// loadFiles
	genesis   *genesis.File
	params    pb.Params
	listeners *listeners
	nodeKey   *p2p.NodeKey
	tlsKey    ed25519.PrivateKey
	signer    types.PrivValidator
	address   []byte
	// connectApp
	appConsensus, appMempool, appQuery, appSnapshot *appconn.Conn
	appInfo                                         *abci.ResponseInfo
	// openStores
	ledger  *ledger.Ledger
	results *executor.Results
	mempool *mempool.Mempool
	// buildConsensus
	addressGuessed bool
	appInitialised bool
	app            *consensus.App
	snapshots      *snapshot.Snapshots
	comet          *cmtnode.Node
	// buildExecutor
	events   rpc.Events
	executor *executor.Executor
	// openDispersal
	forwarder *forward.Forwarder
	keeper    *keeper.Keeper
}

// start goes in this order because CometBFT replays blocks, and learns the validators from
// InitChain, while it is built, or else from a snapshot once it runs. Only then is the state known
// that execution and dispersal need.
func (n *Node) start(ctx context.Context, creator proxy.ClientCreator) error {
	p := &parts{Node: n, creator: creator, stages: metrics.NewStages()}
	for _, step := range []func(context.Context) error{
		p.loadFiles, p.connectApp, p.openStores, p.buildConsensus, p.syncState, p.buildExecutor, p.openDispersal, p.run,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (p *parts) loadFiles(ctx context.Context) (err error) {
	if p.genesis, err = genesis.Read(p.cfg.CometBFT.GenesisFile()); err != nil {
		return err
	}
	if p.params, err = p.genesis.Params.Message(); err != nil {
		return err
	}
	if p.listeners, err = p.listenAll(ctx); err != nil {
		return err
	}
	if p.nodeKey, p.tlsKey, err = loadNodeKey(p.cfg.CometBFT.NodeKeyFile()); err != nil {
		return err
	}
	if p.signer, err = p.openSigner(p.genesis.Doc.ChainID, p.nodeKey); err != nil {
		return err
	}
	key, err := p.signer.GetPubKey()
	if err != nil {
		return fmt.Errorf("asking the signer for its key: %w", err)
	}
	p.address = key.Address()
	return nil
}

func (p *parts) connectApp(ctx context.Context) (err error) {
	for _, conn := range []**appconn.Conn{&p.appQuery, &p.appMempool, &p.appConsensus, &p.appSnapshot} {
		c, err := appconn.Dial(ctx, p.creator, p.logger.With("module", "abci-client"))
		if err != nil {
			return err
		}
		*conn = c
		p.watch(c.Done(), c.Error)
		p.onStop(func() error {
			c.Close()
			return nil
		})
	}
	if p.appInfo, err = p.appQuery.Info(ctx, proxy.RequestInfo); err != nil {
		return fmt.Errorf("the app's Info: %w", err)
	}
	return nil
}

func (p *parts) openStores(context.Context) (err error) {
	if p.ledger, err = p.openLedger(); err != nil {
		return err
	}
	p.onClose(p.ledger.Close)
	if p.appInfo.LastBlockHeight > p.ledger.Height() && (p.ledger.Height() > 0 || !p.cfg.CometBFT.StateSync.Enable) {
		return fmt.Errorf("the app is at height %d, but this node's chain at %d: reset the app's state, "+
			"and the node will replay it", p.appInfo.LastBlockHeight, p.ledger.Height())
	}
	if p.results, err = executor.OpenResults(disk.OS(), p.cfg.dataDir("results"), int(p.params.DuplicateWindowTxs)); err != nil {
		return err
	}
	p.onClose(p.results.Close)

	limits := p.cfg.CometBFT.Mempool
	p.mempool, err = mempool.Open(mempool.Config{
		Disk:        disk.OS(),
		Dir:         p.cfg.dataDir("journal"),
		MaxTxBytes:  min(limits.MaxTxBytes, payload.MaxTxBytes(int(p.params.MaxBatchBytes))),
		MaxTxs:      limits.Size,
		MaxBytes:    limits.MaxTxsBytes,
		BatchBytes:  min(p.cfg.EAVID.BatchBytes, int(p.params.MaxBatchBytes)),
		BatchDelay:  p.cfg.EAVID.BatchDelay,
		MaxInFlight: min(smallBatchesInFlight, int(p.params.LaneWindowBatches/2)),
		StreamDelay: streamDelay,
		CheckTx:     p.appMempool.CheckTx,
		Recheck:     limits.Recheck,
		Synced:      func(took time.Duration) { p.stages.Observe(metrics.Journal, took) },
		Succeeded:   p.results.Succeeded,
	})
	if err != nil {
		return err
	}
	p.onClose(p.mempool.Close)
	return nil
}

func (p *parts) buildConsensus(ctx context.Context) error {
	address, guessed, err := p.cfg.externalAddress(p.listeners.dispersal.Addr())
	if err != nil {
		return err
	}
	p.addressGuessed = guessed
	if chain := p.ledger.Chain(); p.ledger.Height() > 0 && chain.State().Info.ChainID != p.genesis.Doc.ChainID {
		return fmt.Errorf("the genesis file is of chain %q, but the data folder of chain %q",
			p.genesis.Doc.ChainID, chain.State().Info.ChainID)
	}
	p.app, err = consensus.New(consensus.Config{
		Ledger:   p.ledger,
		Mempool:  p.mempool,
		Params:   p.params,
		Address:  p.address,
		Identity: blocks.NewIdentity(p.genesis.Doc.ChainID, p.address, p.tlsKey, address, p.mempool.Nonce()),
		Info:     p.appInfo,
		InitChain: func(ctx context.Context, req *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
			p.appInitialised = true
			return p.appConsensus.InitChain(ctx, req)
		},
		Results:      p.results,
		IdleInterval: min(idleInterval, p.cfg.CometBFT.Consensus.TimeoutPropose/2),
		Fail:         p.fail,
		Logger:       p.logger.With("module", "eavid"),
	})
	if err != nil {
		return err
	}
	p.snapshots = snapshot.New(snapshot.Config{
		App: p.appSnapshot, Ledger: p.ledger, Results: p.results, Params: p.params, Fail: p.fail, Logger: p.logger.With("module", "eavid"),
	})
	p.comet, err = p.newComet(ctx)
	return err
}

func (p *parts) buildExecutor(ctx context.Context) (err error) {
	p.executor, err = executor.New(ctx, executor.Config{
		Ledger:      p.ledger,
		Results:     p.results,
		App:         p.appConsensus,
		Info:        p.appInfo,
		Initialised: p.appInitialised,
		Stateless:   p.cfg.EAVID.StatelessApp,
		Mempool:     p.mempool,
		Retrieve: func(ctx context.Context, b pb.Batch) ([]byte, error) {
			defer p.stages.Since(metrics.Retrieval, time.Now())
			return p.keeper.Retrieve(ctx, b)
		},
		Keys:  p.mempool.Keys,
		Index: p.indexed(),
		Publish: func(block executor.Executed) {
			p.stages.Observe(metrics.Execution, block.Took)
			p.events.Publish(block)
		},
		Logger: p.logger.With("module", "eavid"),
	})
	return err
}

func (p *parts) indexed() bool { return p.cfg.CometBFT.TxIndex.Indexer != "null" }

func (p *parts) run(context.Context) error {
	env, err := p.comet.ConfigureRPC()
	if err != nil {
		return err
	}
	env.Config, env.ProxyAppQuery = *p.cfg.CometBFT.RPC, p.appQuery
	service := &rpc.Service{
		Env: env, Genesis: p.genesis, Ledger: p.ledger, Results: p.results, Executor: p.executor,
		Mempool: p.mempool, Keeper: p.keeper, Events: &p.events, Index: p.indexed(),
	}

	if cfg := p.cfg.CometBFT.Instrumentation; cfg.Prometheus {
		unregister, err := metrics.Register(p.genesis.Doc.ChainID, service.DAStatus, p.stages)
		if err != nil {
			return err
		}
		p.onStop(unregister)
	}
	p.spawn(p.mempool.Run)
	p.spawn(p.executor.Run)
	p.spawn(func(ctx context.Context) error { return p.explainConflict(p.keeper.Run(ctx)) })
	p.spawn(p.forwarder.Run)
	p.spawn(func(ctx context.Context) error { return p.app.RunIntroductions(ctx, p.keeper.Introduce) })
	p.spawn(func(ctx context.Context) error {
		return retention.Run(ctx, retention.Config{
			Ledger: p.ledger, Fragments: p.keeper, Executed: p.executor.Height, ExpireResults: p.executor.Expire,
		})
	})
	if err := p.startComet(); err != nil {
		return err
	}
	for _, listener := range p.listeners.rpc {
		p.spawn(func(ctx context.Context) error { return service.Serve(ctx, listener) })
	}
	if p.listeners.grpc != nil {
		p.spawn(func(ctx context.Context) error { return bulk.Serve(ctx, p.listeners.grpc, p.mempool) })
	}
	p.logger.With("module", "eavid").Info("started", "chain", p.genesis.Doc.ChainID, "mode", p.genesis.Params.Dispersal,
		"ordered_height", p.ledger.Height(), "executed_height", p.executor.Height(), "rpc", p.cfg.CometBFT.RPC.ListenAddress)
	return nil
}
