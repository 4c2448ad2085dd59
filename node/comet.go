package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	dbm "github.com/cometbft/cometbft-db"
	"github.com/cometbft/cometbft/config"
	cmtnode "github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/node/internal/cometdb"
)

var errLostBlocks = errors.New(`CometBFT has lost blocks that the ledger has, as it may by another program's rollback: ` +
	`run "eavid reset-state" and reset the app, and the node gets them again from its peers`)

// buildComet builds the CometBFT node, which replays into the ledger whatever that lacks.
func (p *parts) buildComet(ctx context.Context) (err error) {
	p.await("the app's InitChain, or the replay of blocks")
	defer context.AfterFunc(ctx, p.app.WindDown)()
	opened := map[string]dbm.DB{}
	openDB := func(c *config.DBContext) (dbm.DB, error) {
		db, err := cometdb.Open(c, p.compactStores)
		if err != nil {
			return nil, err
		}
		opened[c.ID] = db
		p.onClose(db.Close)  // CometBFT closes it when it stops, but not if it never starts.
		if c.ID == "state" { // It opens the block store first.
			return db, p.checkStores(opened["blockstore"], db)
		}
		return db, nil
	}
	cfg := p.cfg.inner()
	p.comet, err = cmtnode.NewNodeWithContext(ctx, cfg,
		p.app.Signer(p.signer),
		p.nodeKey,
		p.app.Consensus(),
		func() (*types.GenesisDoc, error) { return p.genesis.Doc, nil },
		openDB,
		p.stock.Provider(cfg.Instrumentation),
		failureLogger{Logger: p.logger, fail: func(cause error) { p.fail(cmp.Or(p.app.Err(), cause)) }},
		cmtnode.CustomReactors(map[string]p2p.Reactor{"EAVID": newPeerCheck(p.app.Chain, func() int64 { return p.comet.BlockStore().Base() }, p.log)}))
	if err != nil && strings.Contains(err.Error(), "is higher than core") { // CometBFT does not wrap its error.
		return fmt.Errorf("%w: %w", errLostBlocks, err)
	} else if err != nil {
		return fmt.Errorf("setting up CometBFT: %w", err)
	}
	p.genesis.Doc = p.comet.GenesisDoc() // That of the first block, whatever the file says now.
	p.app.AdaptTimeouts(cfg.Consensus, sm.NewStore(opened["state"], sm.StoreOptions{}), p.comet.Switch().Peers())
	return nil
}

// startComet does nothing the second time.
func (p *parts) startComet(ctx context.Context) error {
	if p.comet.IsRunning() {
		return nil
	}
	if err := p.awaitGenesis(ctx); err != nil {
		return err
	}
	p.await("CometBFT to start")
	if err := p.comet.Start(); err != nil {
		return fmt.Errorf("starting CometBFT: %w", err)
	}
	p.onStop(func() error {
		p.app.WindDown()
		saved := p.watchAddrBook()
		if err := p.comet.Stop(); err != nil {
			return err
		}
		p.comet.Wait()
		saved()
		return nil
	})
	p.watch(p.comet.Quit(), func() error { return errors.New("CometBFT has stopped") })
	return nil
}

func (p *parts) compactStores() bool {
	chain := (*chainstate.Chain)(p.app.Chain())
	return chain != nil && chain.Features().CompactStores
}
