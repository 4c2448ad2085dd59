// Package abci puts eAVID between an unmodified CometBFT and your ABCI app.
//
// CometBFT sees an app that votes on and orders Merkle roots, and that logs each decision. Behind that
// log, an executor retrieves the payloads and gives your app one ordinary block for each height.
//
// Package node does the wiring for you, and adds the servers. To do it yourself, [Open] an App, build
// CometBFT on [App.Consensus] and [App.Signer], call [App.Start], and then start CometBFT.
package abci

import (
	"context"
	"errors"
	"slices"
	"sync"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/proxy"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/abci/internal/appconn"
	"github.com/eavid/eavid/abci/internal/consensus"
	"github.com/eavid/eavid/abci/internal/executor"
	"github.com/eavid/eavid/abci/internal/ledger"
	"github.com/eavid/eavid/abci/internal/snapshot"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/mempool"
)

// ErrClosed means that the App was closed.
var ErrClosed = errors.New("abci: the app is closed")

// App is one node's ordering and execution, with its mempool and its dispersal. It is safe for
// concurrent use. The methods that read the chain need Start to have returned, unless they say otherwise.
type App struct {
	cfg    Config
	logger log.Logger

	// Set by Open.
	firstParams pb.Params
	user        struct {
		consensus, mempool, query, snapshot *appconn.Conn
		info                                *abcitypes.ResponseInfo
		initialised                         bool // It has had InitChain since info.
	}
	ledger     *ledger.Ledger
	beganEmpty bool // The ledger had no block.
	results    *executor.Results
	mempool    *mempool.Mempool
	consensus  *consensus.App
	running    context.Context // Ends with ctx, or with windDown.
	windDown   func()
	snapshots  *snapshot.Snapshots
	limiting   sync.Mutex // See limitMempool.
	// Set by Start.
	executor  *executor.Executor
	dispersal *dispersal.Node
	provable  provableTip

	ctx     context.Context // Ends with the cause that Err returns.
	fail    context.CancelCauseFunc
	workers sync.WaitGroup
	closers []func() error // They run after the wait for the workers, last one first.
	close   func() error
}

// Consensus returns the app for CometBFT. Give CometBFT a mempool of type "app" and no indexer, since
// its blocks hold only votes.
func (a *App) Consensus() proxy.ClientCreator {
	// One lock for each connection, so that an idle proposer holds up nothing but consensus.
	return proxy.NewConnSyncLocalClientCreator(cometApp{App: a.consensus, Snapshots: a.snapshots, outer: a})
}

// Signer returns the validator's signer as CometBFT must get it.
func (a *App) Signer(signer types.PrivValidator) types.PrivValidator {
	return watchedSigner{PrivValidator: signer, signed: a.consensus.Signed, fail: a.fail}
}

// AdaptTimeouts keeps CometBFT from waiting for proposers that are down or lagging. It takes the very configuration
// that CometBFT was built with, whose timeouts it changes from then on, and CometBFT's state store and peers. Without it,
// a validator that is catching up also waits for batches in its old turns. Call it before CometBFT starts.
func (a *App) AdaptTimeouts(consensus *config.ConsensusConfig, states sm.Store, peers p2p.IPeerSet) {
	a.consensus.AdaptTimeouts(consensus, states, peers)
}

// WindDown ends execution, this validator's wait for something to propose, and any for a remote app's InitChain. Call
// it before you stop CometBFT, which would otherwise take up to Config.IdleInterval. The app then gets no block just as
// it is about to be closed.
func (a *App) WindDown() { a.windDown() }

// Queries returns the connection for Info and Query of the user's app. A call returns when its context ends.
func (a *App) Queries() proxy.AppConnQuery { return a.user.query }

// Mempool returns where clients' transactions go. It takes them from Start on. Leave its
// batches and its limits to the App.
func (a *App) Mempool() *mempool.Mempool { return a.mempool }

// Dispersal returns the node's fragments and links, for reading. It is nil before Start.
func (a *App) Dispersal() *dispersal.Node { return a.dispersal }

// Done returns a channel that is closed when the App has failed, or Close is called. Stop CometBFT then.
func (a *App) Done() <-chan struct{} { return a.ctx.Done() }

// Err returns why the App has stopped, or nil while it runs.
func (a *App) Err() error { return context.Cause(a.ctx) }

// Close stops the App and releases its connections and files. Stop CometBFT first.
func (a *App) Close() error { return a.close() }

func (a *App) shutDown() error {
	a.fail(ErrClosed)
	for _, conn := range a.conns() {
		if *conn != nil {
			(*conn).Close() // That ends the calls that the workers wait for.
		}
	}
	a.workers.Wait()
	var errs []error
	for _, closeOne := range slices.Backward(a.closers) {
		errs = append(errs, closeOne())
	}
	_ = a.cfg.Dispersal.Listener.Close() // Dispersal has closed it already, if it got to run.
	return errors.Join(errs...)
}

var connNames = []string{"query", "mempool", "consensus", "snapshot"}

// conns is in the order of connNames.
func (a *App) conns() []**appconn.Conn {
	return []**appconn.Conn{&a.user.query, &a.user.mempool, &a.user.consensus, &a.user.snapshot}
}

// spawn runs a worker until the App stops, and stops the App if the worker fails first.
func (a *App) spawn(work func(context.Context) error) {
	a.workers.Go(func() {
		if err := work(a.ctx); err != nil {
			a.fail(err)
		}
	})
}

// watch stops the App when a part of it ends by itself.
func (a *App) watch(done <-chan struct{}, cause func() error) {
	a.spawn(func(ctx context.Context) error {
		select {
		case <-done:
			return cause()
		case <-ctx.Done():
			return nil
		}
	})
}
