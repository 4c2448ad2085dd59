package dispersal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/scrub"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/dispersal/transport"
)

// Open starts a node. Call [Node.SetPeers] next.
func Open(cfg Config) (*Node, error) {
	if cfg.Listener == nil {
		return nil, errors.New("dispersal: no listener")
	}
	n, err := open(cfg)
	if err != nil {
		_ = cfg.Listener.Close() // Fails if it is closed already.
		return nil, fmt.Errorf("dispersal: %w", err)
	}
	return n, nil
}

func open(cfg Config) (*Node, error) {
	machineCfg, err := cfg.machineConfig()
	if err != nil {
		return nil, err
	}
	if cfg.disk.FS == nil {
		cfg.disk = disk.OS()
	}
	n := &Node{committee: cfg.Committee, stopped: make(chan struct{})}
	logger := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	network, owner := digests(cfg.Network, machineCfg)
	if n.store, err = store.Open(cfg.disk, cfg.Dir, owner); err != nil {
		return nil, err
	}
	n.scrubber = scrub.New(n.store, logger)
	n.endpoint, err = transport.OpenEndpoint(transport.EndpointConfig{
		Key: cfg.Key, Listener: cfg.Listener, Network: network, Introduced: cfg.OnIntroduction, Logger: logger,
	})
	if err != nil {
		return nil, errors.Join(err, n.store.Close())
	}
	n.engine, err = engine.Start(engine.Config{
		Protocol: machineCfg, Endpoint: n.endpoint, Store: n.store, Damaged: n.scrubber.Report, Logger: logger,
	})
	if err != nil {
		n.endpoint.Close()
		return nil, errors.Join(err, n.store.Close())
	}
	n.closeAll = sync.OnceValue(func() error {
		n.engine.Stop(ErrClosed)
		<-n.stopped
		return n.store.Close()
	})
	go n.run()
	return n, nil
}

// run stops all parts once one has stopped.
func (n *Node) run() {
	defer close(n.stopped)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-n.engine.Done()
		cancel()
	}()
	n.engine.Stop(n.scrubber.Run(ctx, n.engine.Retrieve))
	n.endpoint.Close()
}
