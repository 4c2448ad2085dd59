package dispersal

import (
	"cmp"
	"context"
	"errors"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/engine"
	"github.com/eavid/eavid/internal/pb"
)

// retrieveOrdered is for a batch that the log orders, if there is a log. It then replaces any other under its id.
func (n *Node) retrieveOrdered(ctx context.Context, batch pb.Batch) ([]byte, error) {
	return n.retrieveBy(ctx, batch, (*engine.Engine).RetrieveOrdered)
}

// retrieve is for a batch that may be a faulty author's decoy, such as one that only the store names.
func (n *Node) retrieve(ctx context.Context, batch pb.Batch) ([]byte, error) {
	return n.retrieveBy(ctx, batch, (*engine.Engine).Retrieve)
}

// retrieveBy goes by the engine while that serves the batch's epoch, and else by requests. The engine
// knows only the node's own pair, so it can neither use nor repair what the handover has stored.
func (n *Node) retrieveBy(
	ctx context.Context, batch pb.Batch, byEngine func(*engine.Engine, context.Context, pb.Batch) ([]byte, error),
) ([]byte, error) {
	if n.cfg.Log == nil {
		return n.role.Load().engine.Retrieve(ctx, batch)
	}
	r, err := n.awaitRole(ctx, batch.Epoch)
	if err != nil {
		return nil, err
	}
	if r.epoch != batch.Epoch || r.engine == nil || n.handover.Inherited(batch) {
		return n.fetch(ctx, batch)
	}
	engineCtx, verdict := n.handover.SeekEvidence(ctx, batch)
	payload, err := byEngine(r.engine, engineCtx, batch)
	err = cmp.Or(verdict(), err)
	switch {
	case errors.Is(err, errEpochOver):
		if _, err := n.awaitRole(ctx, batch.Epoch+1); err != nil {
			return nil, err
		}
		return n.fetch(ctx, batch)
	case errors.Is(err, ErrExpired) && len(n.cfg.Archives) > 0, errors.Is(err, codec.ErrInvalid) && n.cfg.Archive:
		return n.fetch(ctx, batch)
	case err == nil && n.cfg.Archive:
		err = n.whileOpen(ctx, func(context.Context) error { return n.handover.Keep(batch, payload) })
	}
	return payload, err
}

func (n *Node) fetch(ctx context.Context, batch pb.Batch) (payload []byte, err error) {
	err = n.whileOpen(ctx, func(ctx context.Context) (err error) {
		payload, err = n.handover.Fetch(ctx, batch)
		return err
	})
	return payload, err
}
