package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/cometbft/cometbft/libs/log"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/forward"
	"github.com/eavid/eavid/internal/keeper"
)

func (p *parts) openDispersal(context.Context) (err error) {
	chain, logger := p.ledger.Chain(), p.logger.With("module", "eavid")
	if _, member := chain.Member(p.address); member && p.lacksAddress(chain) {
		return errNoAddress
	}
	warnOfLargeHolders(chain, logger)
	p.forwarder = forward.New(forward.Config{
		Ledger: p.ledger, Mempool: p.mempool, Executor: p.executor, Address: p.address, Logger: logger,
		Client: func(peer transport.Peer) *transport.Client { return p.keeper.Client(peer) },
	})
	settings := p.cfg.EAVID
	p.keeper, err = keeper.Open(keeper.Config{
		Ledger:              p.ledger,
		Executor:            p.executor,
		Disk:                disk.OS(),
		Dir:                 p.cfg.dataDir("fragments"),
		Address:             p.address,
		Endpoint:            transport.EndpointConfig{Key: p.tlsKey, Listener: p.listeners.dispersal, Introduced: p.app.Introduced},
		GuestConnections:    settings.FullNodeConnections,
		GuestBytesPerSecond: settings.FullNodeBytesPerSecond,
		Stagger:             settings.StaggeredSending,
		CacheBytes:          settings.CacheBytes,
		Feed: func(ctx context.Context, e *engine.Engine) error {
			if p.lacksAddress(p.ledger.Chain()) { // To stop now could halt the chain.
				logger.Error("this node has become a validator", "cause", errNoAddress)
			}
			return p.feedLane(ctx, e)
		},
		Take:   p.forwarder.Take,
		Logger: slog.New(logBridge{logger}),
	})
	if err != nil {
		return err
	}
	p.onClose(p.keeper.Close)
	p.app.Attach(p.keeper)
	return nil
}

func (p *parts) lacksAddress(chain *blocks.Chain) bool {
	return p.addressGuessed && chain.Committee().Size() > 1
}

// warnOfLargeHolders names each validator without whose disk the others hold too little after pruning.
func warnOfLargeHolders(chain *blocks.Chain, logger log.Logger) {
	committee := chain.Committee()
	var total int64
	for member := range committee.Size() {
		total += committee.Stake(member)
	}
	for member := range committee.Size() {
		if !committee.OverTwoThirds(total - committee.Stake(member)) {
			logger.Warn("a validator holds a third of the stake or more, so after pruning its fragments "+
				"cannot be rebuilt from the others: back up its data folder", "validator", chain.Address(member))
		}
	}
}

func (p *parts) explainConflict(err error) error {
	if errors.Is(err, protocol.ErrConflict) {
		return fmt.Errorf("%w: %s is an old copy, or another node runs with these keys; move it away to start a new one",
			err, p.cfg.dataDir("journal"))
	}
	return err
}
