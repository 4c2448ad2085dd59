package keeper

import (
	"context"
	"errors"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/pb"
)

var errEpochOver = errors.New("the epoch is over")

// term is this node's part in one epoch.
type term struct {
	epoch  uint64
	engine *engine.Engine // nil outside the committee.
}

// follow goes through the epochs as the ledger does.
func (k *Keeper) follow(ctx context.Context) error {
	for {
		chain := k.cfg.Ledger.Chain()
		e, err := k.startEngine(ctx, chain)
		if err != nil {
			return err
		}
		k.term.Store(&term{epoch: chain.Epoch(), engine: e})
		k.turned.Notify()

		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error { return k.followPeers(ctx, chain.Epoch(), e) })
		if e != nil {
			group.Go(func() error { return k.followOrder(ctx, e) })
			group.Go(func() error { return k.cfg.Feed(ctx, e) })
			group.Go(func() error {
				select {
				case <-ctx.Done():
				case <-e.Done():
				}
				e.Stop(engine.ErrClosed)
				return e.Err()
			})
		}
		if err := group.Wait(); !errors.Is(err, errEpochOver) {
			return err
		}
	}
}

// startEngine returns nil if the node is no member, or if its store is in a later epoch, as after a
// reset of its blocks.
func (k *Keeper) startEngine(ctx context.Context, chain *blocks.Chain) (*engine.Engine, error) {
	progress, err := k.store.Progress()
	if err != nil || progress.Epoch > chain.Epoch() {
		return nil, err
	}
	self, member := chain.Member(k.cfg.Address)
	gap := int64(progress.Position)+1 < k.cfg.Ledger.Base()
	if progress.Epoch < chain.Epoch() || member && (gap || len(progress.Next) == 0) {
		next := pb.Progress{Position: uint64(chain.Height()), Epoch: chain.Epoch()}
		for lane := 0; member && lane < chain.Committee().Size(); lane++ {
			next.Next = append(next.Next, chain.Next(lane))
		}
		// Across a gap there is no telling what was ordered, so all stays.
		err := k.store.Begin(next, func(batch pb.Batch) (bool, error) {
			if gap || batch.Epoch == chain.Epoch() && batch.ID.Compare(chain.Next(int(batch.ID.Lane))) >= 0 {
				return false, nil
			}
			ordered, err := k.cfg.Ledger.Orders(ctx, batch)
			return !ordered, err
		})
		if err != nil {
			return nil, store.Failed(err)
		}
	}
	if !member {
		return nil, nil
	}
	params := chain.State().Params
	return engine.Start(engine.Config{
		Protocol: &protocol.Config{
			Params: protocol.Params{
				Mode: params.Mode, MaxPayloadBytes: int(params.MaxBatchBytes),
				WindowBatches: int(params.LaneWindowBatches), WindowBytes: params.LaneWindowBytes,
			},
			Committee: chain.Committee(), Epoch: chain.Epoch(), Self: self,
			Stagger: k.cfg.Stagger && params.Mode == pb.ModeLean, CacheBytes: k.cfg.CacheBytes,
		},
		Endpoint: k.endpoint, Store: k.store, Damaged: k.scrubber.Report, Logger: k.cfg.Logger,
	})
}

// followPeers passes on the identities that the chain records, until the epoch is over.
func (k *Keeper) followPeers(ctx context.Context, epoch uint64, e *engine.Engine) error {
	for {
		appended := k.cfg.Ledger.Appended()
		chain := k.cfg.Ledger.Chain()
		if chain.Epoch() != epoch {
			return errEpochOver
		}
		if e != nil {
			var peers []transport.Peer
			for _, lane := range chain.State().Ordering.Lanes {
				peers = append(peers, peerOf(lane))
			}
			e.SetPeers(peers)
		}
		select {
		case <-appended:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// followOrder passes on each decided block of the epoch.
func (k *Keeper) followOrder(ctx context.Context, e *engine.Engine) error {
	for height := int64(e.Position()) + 1; ; height++ {
		entry, err := k.cfg.Ledger.Entry(ctx, height)
		if err != nil {
			return err
		}
		if entry.Closed != nil {
			return errEpochOver
		}
		if err := e.Order(protocol.Decision{Position: uint64(height), Batches: entry.Batches, Opened: entry.Opened}); err != nil {
			return err
		}
	}
}

// engine returns that of an epoch, or nil if none is running.
func (k *Keeper) engine(epoch uint64) *engine.Engine {
	if t := k.term.Load(); t != nil && t.epoch == epoch {
		return t.engine
	}
	return nil
}

// Completed returns the unordered batches of an epoch whose dispersal has completed here, and a
// channel that is closed when that may have changed.
func (k *Keeper) Completed(epoch uint64) ([]pb.Batch, <-chan struct{}) {
	turned := k.turned.Next()
	e := k.engine(epoch)
	if e == nil {
		return nil, turned
	}
	changed := e.Changed()
	return e.Completed(), changed
}

// Introduce hands bytes to each member of the committee that it can reach.
func (k *Keeper) Introduce(ctx context.Context, introduction []byte) {
	if e := k.engine(k.cfg.Ledger.Chain().Epoch()); e != nil {
		e.Introduce(ctx, introduction)
	}
}

// Retrieve rebuilds an ordered batch of any epoch, and stores on the way what is this node's duty.
// It keeps trying unless the error wraps codec.ErrInvalid or protocol.ErrExpired.
func (k *Keeper) Retrieve(ctx context.Context, batch pb.Batch) ([]byte, error) {
	for {
		turned := k.turned.Next()
		if t := k.term.Load(); t != nil && t.epoch >= batch.Epoch {
			if t.epoch > batch.Epoch || t.engine == nil {
				return k.fetch(ctx, batch)
			}
			if payload, err := t.engine.Retrieve(ctx, batch); !errors.Is(err, engine.ErrClosed) {
				return payload, err
			}
		}
		select {
		case <-turned:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
