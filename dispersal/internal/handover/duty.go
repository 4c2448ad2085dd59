package handover

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

// A member's duty is the kept half of each owner that it holds for, of every batch within retention.
// Execution stores most of that on its way. This goes over the rest: what had executed before the duty
// came to this node, or before it had its store, and what lies before its snapshot.

const (
	dutyInterval = time.Second
	// dutyPositions are dealt with between two notes of the progress, dutyFetches batches at a time.
	dutyPositions = 256
	dutyFetches   = 4
	fetchTimeout  = time.Minute
)

func (h *Handover) keepUpDuty(ctx context.Context) error {
	var done *Tip
	for notify.Pause(ctx, dutyInterval) {
		tip := h.cfg.Log.Tip()
		if _, member := tip.Epoch.Member(h.cfg.ID); !h.cfg.Dispersing(tip.Epoch.Number) && (member || !h.cfg.Archive) {
			continue
		}
		if done != nil && done.Epoch.Number == tip.Epoch.Number && tip.Position-done.Position < dutyPositions {
			continue
		}
		complete, err := h.takeOver(ctx, tip, done)
		if err != nil {
			return err
		}
		if complete {
			done = &tip
			h.doneIn.Store(new(tip.Epoch.Number))
		}
	}
	return nil
}

// takeOver goes over the epochs up to the tip's, or only over those since done if no half has moved.
func (h *Handover) takeOver(ctx context.Context, tip Tip, done *Tip) (complete bool, err error) {
	var floor uint64
	if done != nil && tip.Epoch.Number-done.Epoch.Number <= 1 && tip.Epoch.sameMembers(done.Epoch) {
		floor = done.Epoch.Number
	}
	from := tip.Epoch
	for from.Number > floor && from.First > tip.Lowest {
		if from, err = h.cfg.Log.Epoch(from.Number - 1); errors.Is(err, protocol.ErrExpired) {
			return false, nil // Retention has come in between.
		} else if err != nil {
			return false, err
		}
	}
	complete = tip.Lowest <= tip.Retained
	for epoch := from.Number; epoch <= tip.Epoch.Number; epoch++ {
		switch err := h.takeEpoch(ctx, epoch); {
		case ctx.Err() != nil:
			return false, ctx.Err()
		case errors.Is(err, context.DeadlineExceeded):
			h.cfg.Logger.Error("cannot rebuild a batch whose fragments are this validator's duty: "+
				"bring back the validators that are down or have left", "epoch", epoch, "cause", err)
			complete = false
		case errors.Is(err, protocol.ErrExpired):
			complete = false
		case err != nil:
			return false, err
		}
	}
	return complete, nil
}

func (h *Handover) takeEpoch(ctx context.Context, epoch uint64) error {
	p, err := h.holders.of(epoch)
	if err != nil {
		return err
	}
	owners := h.duty(p)
	stored, err := h.cfg.Store.Handover(epoch)
	if err != nil || len(owners) == 0 {
		return err
	}
	if slices.ContainsFunc(owners, func(owner uint32) bool { return !slices.Contains(stored.Owners, owner) }) {
		stored.Height = 0
	}
	last := p.Last
	if last == 0 {
		last = p.tip.Executed
	}
	if p.tip.Lowest > max(p.First, p.tip.Retained) {
		return nil // The log has yet to get the epoch's first decisions.
	}
	for from := max(uint64(stored.Height)+1, p.First, p.tip.Lowest); from <= last; from += dutyPositions {
		to := min(from+dutyPositions-1, last)
		if err := h.takePositions(ctx, p, from, to); err != nil {
			return err
		}
		if err := h.cfg.Store.SetHandover(epoch, pb.Handover{Owners: owners, Height: int64(to)}); err != nil {
			return store.Failed(err)
		}
	}
	return nil
}

func (h *Handover) takePositions(ctx context.Context, p *placement, from, to uint64) error {
	if err := h.cfg.Log.AwaitExecuted(ctx, to); err != nil { // Or both would download it.
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(dutyFetches)
	for position := from; position <= to; position++ {
		batches, err := h.cfg.Log.Batches(ctx, position)
		if errors.Is(err, protocol.ErrExpired) {
			continue
		}
		if err != nil {
			return errors.Join(group.Wait(), err)
		}
		for _, batch := range batches {
			group.Go(func() error { return h.takeBatch(ctx, p, batch) })
		}
	}
	return group.Wait()
}

// takeBatch tries the engine first, whose Done lets the others prune.
func (h *Handover) takeBatch(ctx context.Context, p *placement, batch pb.Batch) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	fetch := func(ctx context.Context, batch pb.Batch) ([]byte, error) { return h.fetchFor(ctx, p, batch) }
	for _, retrieve := range []func(context.Context, pb.Batch) ([]byte, error){h.cfg.Retrieve, fetch} {
		lacking, err := h.lacking(p, batch)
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
func (h *Handover) lacking(p *placement, batch pb.Batch) ([]codec.Range, error) {
	entry, err := h.cfg.Store.Entry(batch)
	if err != nil || entry.Evidence {
		return nil, err
	}
	own, wasMember := p.Member(h.cfg.ID)
	var halves []codec.Range
	for _, owner := range h.duty(p) {
		half := p.Committee.Kept(int(owner))
		inherited := slices.ContainsFunc(entry.Inherited, func(i pb.FragmentEntry_Inherited) bool { return int(i.Start) == half.Start })
		if !inherited && (!wasMember || int(owner) != own || !entry.Holding.Kept) {
			halves = append(halves, half)
		}
	}
	return halves, nil
}

// inherit stores this node's duty of a batch that it has rebuilt. An invalid batch has no encoding and
// no fragment of it can be rebuilt, so the node stores enough for anyone to see that.
func (h *Handover) inherit(p *placement, g *gathering, encoding *codec.Encoding, damaged bool) error {
	lacking, err := h.lacking(p, g.batch)
	if err != nil || len(lacking) == 0 && !damaged {
		return err
	}
	if encoding == nil {
		var runs []pb.Run
		for _, verified := range g.runs {
			runs = append(runs, *pb.NewRun(verified.Run()))
		}
		return h.cfg.Store.Inherit(g.batch, runs, true)
	}
	return h.storeDuty(p, g.batch, encoding)
}

func (h *Handover) storeDuty(p *placement, batch pb.Batch, encoding *codec.Encoding) error {
	var runs []pb.Run
	for _, owner := range h.duty(p) {
		run, err := encoding.Run(p.Committee.Kept(int(owner)))
		if err != nil {
			return err
		}
		runs = append(runs, *pb.NewRun(run))
	}
	return h.cfg.Store.Inherit(batch, runs, false)
}
