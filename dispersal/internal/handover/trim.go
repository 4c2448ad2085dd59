package handover

import (
	"context"
	"errors"
	"time"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/handover/spread"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/internal/pb"
)

// Once all members store an epoch's plan, the plan alone keeps its batches safe. That stays so if the
// committee changes while some node trims: the next handover begins from a plan that is wholly stored.

// trimFor is how long trimming goes on to further epochs, before the duty has its turn again.
const trimFor = 5 * time.Second

// trim deletes what is surplus in the epochs that are settled.
func (h *Handover) trim(ctx context.Context, tip Tip) error {
	settled := map[uint64]*spread.Plan{}
	h.planner.with(tip.Epoch.Number, func(b *book) {
		confirmed := h.poll.Load().confirmedByAll(b)
		for epoch := range h.untrimmed {
			if plan, _ := b.Plan(epoch); plan == nil || h.cfg.Archive {
				delete(h.untrimmed, epoch)
			} else if b.Settled(epoch, confirmed) {
				settled[epoch] = plan
			}
		}
	})
	start := time.Now()
	for epoch, plan := range settled {
		trimmed, err := h.outcome(ctx, epoch, h.trimEpoch(ctx, tip, epoch, plan.Share(h.cfg.ID)))
		if trimmed {
			delete(h.untrimmed, epoch)
		}
		if err != nil || time.Since(start) > trimFor {
			return err
		}
	}
	return nil
}

func (h *Handover) trimEpoch(ctx context.Context, tip Tip, number uint64, share spread.Share) error {
	record, err := h.cfg.Store.Handover(number)
	switch {
	case err != nil:
		return store.Failed(err)
	case record.Share == nil || !shareIn(record).Equal(share):
		return errNotYet
	case record.Trimmed:
		return nil
	}
	epoch, err := h.cfg.Log.Epoch(number)
	if err != nil {
		return err
	}
	// What is past retention may not have been handed over.
	for position := max(epoch.First, tip.Lowest, tip.Retained); position <= epoch.Last; position++ {
		batches, err := h.cfg.Log.Batches(ctx, position)
		for i := 0; i < len(batches) && err == nil; i++ {
			if err = h.trimBatch(epoch, batches[i], share); errors.Is(err, protocol.ErrDamaged) {
				err = h.repair(ctx, batches[i])
			}
		}
		if err != nil {
			return err
		}
	}
	record.Trimmed = true
	if err := h.cfg.Store.SetHandover(number, record); err != nil {
		return store.Failed(err)
	}
	return nil
}

// repair replaces damaged fragments, and leaves the batch to the next pass.
func (h *Handover) repair(ctx context.Context, batch pb.Batch) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	if _, err := h.Fetch(ctx, batch); err != nil && !errors.Is(err, codec.ErrInvalid) {
		return err
	}
	return errNotYet
}

func (h *Handover) trimBatch(epoch *Epoch, batch pb.Batch, share spread.Share) error {
	h.trimming.Lock()
	defer h.trimming.Unlock()
	entry, err := h.cfg.Store.Entry(batch)
	if err != nil {
		return store.Failed(err)
	}
	surplus := entry.Evidence
	for finer, ranges := range h.held(epoch, entry) {
		surplus = surplus || finer != share.Finer || len(spread.Without(ranges, share.Ranges)) > 0
	}
	if !surplus || entry.Evidence && share.Witness {
		return nil
	}
	var kept []pb.Piece
	if !entry.Evidence {
		kept, err = h.within(epoch, batch, share)
	}
	if err == nil {
		err = h.cfg.Store.Replace(batch, kept)
	}
	if err != nil && !errors.Is(err, protocol.ErrDamaged) {
		return store.Failed(err)
	}
	return err
}

// within returns the stored fragments of a batch that belong to a share.
func (h *Handover) within(epoch *Epoch, batch pb.Batch, share spread.Share) ([]pb.Piece, error) {
	pieces, err := h.cfg.Store.Pieces(batch, false)
	code := epoch.Committee.Code()
	if err == nil && share.Finer > 0 {
		code, err = spread.FinerCode(share.Finer)
	}
	if err != nil {
		return nil, err
	}
	var kept []pb.Piece
	wanted := share.Ranges
	for _, piece := range pieces {
		finer, has := placeOf(batch, piece)
		if finer != share.Finer {
			continue
		}
		commitment := batch.Commitment()
		if piece.Recoding != nil {
			commitment = commitmentOf(*piece.Recoding)
		}
		verified, err := code.Verify(commitment, has, piece.Run.Codec())
		if err != nil {
			return nil, err
		}
		rest := spread.Without(wanted, []codec.Range{has})
		for _, r := range spread.Without(wanted, rest) {
			run, err := verified.Narrow(r)
			if err != nil {
				return nil, err
			}
			kept = append(kept, pb.Piece{Recoding: piece.Recoding, Run: *pb.NewRun(run)})
		}
		wanted = rest
	}
	return kept, nil
}
