package keeper

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

// A validator's duty is the kept half of each of its seats, for every batch within retention.
// Execution stores most of that on its way. This goes over the rest: what had executed before a seat
// came to this node, or before it had its store, and what lies before its snapshot.

const (
	handoverInterval = time.Second
	// handoverHeights are dealt with between two notes of the progress, handoverFetches batches at a time.
	handoverHeights = 256
	handoverFetches = 4
	fetchTimeout    = time.Minute
)

func (k *Keeper) keepHandover(ctx context.Context) error {
	var done *blocks.Chain
	for notify.Pause(ctx, handoverInterval) {
		chain := k.cfg.Ledger.Chain()
		if _, member := chain.Member(k.cfg.Address); !member || k.engine(chain.Epoch()) == nil {
			continue
		}
		if done != nil && done.Epoch() == chain.Epoch() && chain.Height()-done.Height() < handoverHeights {
			continue
		}
		complete, err := k.takeHandover(ctx, chain, done)
		if err != nil {
			return err
		}
		if complete {
			done = chain
			k.handover.Store(new(chain.Epoch()))
		}
	}
	return nil
}

// takeHandover goes over the epochs up to chain's, or only over those since done if no seat has moved.
func (k *Keeper) takeHandover(ctx context.Context, chain, done *blocks.Chain) (complete bool, err error) {
	if complete, err = k.backfill(ctx); err != nil {
		return false, err
	}
	from, err := k.cfg.Ledger.FirstEpoch()
	if err != nil {
		return false, err
	}
	if done != nil && chain.Epoch()-done.Epoch() <= 1 && chain.SameMembers(done.Roster) {
		from = max(from, done.Epoch())
	}
	for epoch := from; epoch <= chain.Epoch(); epoch++ {
		switch err := k.takeEpoch(ctx, epoch); {
		case ctx.Err() != nil:
			return false, ctx.Err()
		case errors.Is(err, context.DeadlineExceeded):
			k.cfg.Logger.Error("cannot rebuild a batch whose fragments are this validator's duty: "+
				"bring back the validators that are down or have left", "epoch", epoch, "cause", err)
			complete = false
		case errors.Is(err, ledger.ErrGone): // Retention has come in between.
			complete = false
		case err != nil:
			return false, err
		}
	}
	return complete, nil
}

func (k *Keeper) takeEpoch(ctx context.Context, epoch uint64) error {
	seats, err := k.seating.of(epoch)
	if err != nil {
		return err
	}
	held := seats.heldBy(k.cfg.Address)
	handover, err := k.store.Handover(epoch)
	if err != nil || len(held) == 0 {
		return err
	}
	if slices.ContainsFunc(held, func(seat uint32) bool { return !slices.Contains(handover.Owners, seat) }) {
		handover.Height = 0
	}
	last, base := seats.Record.LastHeight, k.cfg.Ledger.Base()
	if last == 0 {
		last = k.cfg.Executor.Height()
	}
	if base > max(seats.Record.Committee.FirstHeight, seats.chain.RetainedHeight()) {
		return nil // The epoch's first entries are yet to be backfilled.
	}
	for from := max(handover.Height+1, seats.Record.Committee.FirstHeight, base); from <= last; from += handoverHeights {
		to := min(from+handoverHeights-1, last)
		if err := k.takeHeights(ctx, seats, from, to); err != nil {
			return err
		}
		if err := k.store.SetHandover(epoch, pb.Handover{Owners: held, Height: to}); err != nil {
			return store.Failed(err)
		}
	}
	return nil
}

func (k *Keeper) takeHeights(ctx context.Context, seats *seats, from, to int64) error {
	if err := k.cfg.Executor.AwaitCommitted(ctx, to); err != nil { // Or both would download it.
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(handoverFetches)
	for height := from; height <= to; height++ {
		entry, err := k.cfg.Ledger.Entry(ctx, height)
		if errors.Is(err, ledger.ErrGone) {
			continue
		}
		if err != nil {
			return errors.Join(group.Wait(), err)
		}
		for _, batch := range entry.Batches {
			group.Go(func() error { return k.takeBatch(ctx, seats, batch) })
		}
	}
	return group.Wait()
}

// takeBatch tries the engine first, whose Done lets the others prune.
func (k *Keeper) takeBatch(ctx context.Context, seats *seats, batch pb.Batch) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	fetch := func(ctx context.Context, batch pb.Batch) ([]byte, error) { return k.fetchFor(ctx, seats, batch) }
	for _, retrieve := range []func(context.Context, pb.Batch) ([]byte, error){k.Retrieve, fetch} {
		lacking, err := k.lacking(seats, batch)
		if len(lacking) == 0 {
			return err
		}
		if _, err = retrieve(ctx, batch); errors.Is(err, protocol.ErrExpired) {
			return nil
		} else if err != nil && !errors.Is(err, codec.ErrInvalid) {
			return err
		}
	}
	return nil
}

// lacking returns the halves of a batch that are this node's duty, and that it has not stored.
func (k *Keeper) lacking(s *seats, batch pb.Batch) ([]codec.Range, error) {
	entry, err := k.store.Entry(batch)
	if err != nil || entry.Evidence {
		return nil, err
	}
	own, wasMember := s.Member(k.cfg.Address)
	var halves []codec.Range
	for _, seat := range s.heldBy(k.cfg.Address) {
		half := s.Committee().Kept(int(seat))
		inherited := slices.ContainsFunc(entry.Inherited, func(i pb.FragmentEntry_Inherited) bool { return int(i.Start) == half.Start })
		if !inherited && (!wasMember || int(seat) != own || !entry.Holding.Kept) {
			halves = append(halves, half)
		}
	}
	return halves, nil
}

// inherit stores this node's duty of a batch that it has rebuilt. An invalid batch has no encoding and
// no fragment of it can be rebuilt, so the node stores enough for anyone to see that.
func (k *Keeper) inherit(s *seats, g *gathering, encoding *codec.Encoding, damaged bool) error {
	lacking, err := k.lacking(s, g.batch)
	if err != nil || len(lacking) == 0 && !damaged {
		return err
	}
	var runs []pb.Run
	if encoding == nil {
		for _, verified := range g.runs {
			runs = append(runs, *pb.NewRun(verified.Run()))
		}
		return k.store.Inherit(g.batch, runs, true)
	}
	for _, seat := range s.heldBy(k.cfg.Address) {
		run, err := encoding.Run(s.Committee().Kept(int(seat)))
		if err != nil {
			return err
		}
		runs = append(runs, *pb.NewRun(run))
	}
	return k.store.Inherit(g.batch, runs, false)
}
