package keeper

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/pb"
)

// backfill gets the ledger's entries from before this node's snapshot, which name the batches that are
// its duty. It reports whether it has them all.
func (k *Keeper) backfill(ctx context.Context) (bool, error) {
	l := k.cfg.Ledger
	lanes := l.Chain().State().Ordering.Lanes
	// The validators take turns, so that a slow one does not set the pace.
	turns := rand.Perm(len(lanes)) //nolint:gosec // Spreads the load.
	for ; len(turns) > 0 && l.Base() > l.Chain().RetainedHeight(); turns = turns[1:] {
		lane := lanes[turns[0]]
		if lane.Identity == nil {
			continue
		}
		entries, err := k.earlierEntries(ctx, k.holders.of(peerOf(lane)))
		if err != nil {
			return false, err
		}
		if len(entries) == 0 {
			continue
		}
		if err := l.Prepend(entries); err != nil {
			return false, fmt.Errorf("the ledger has failed; free up or repair the disk, then restart: %w", err)
		}
		turns = append(turns, turns[0])
	}
	return l.Base() <= l.Chain().RetainedHeight(), nil
}

// earlierEntries returns none if the validator has none, fails or lies.
func (k *Keeper) earlierEntries(ctx context.Context, from *contact) ([]*pb.Entry, error) {
	lowest, err := k.cfg.Ledger.Entry(ctx, k.cfg.Ledger.Base())
	if errors.Is(err, ledger.ErrGone) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, slowFor)
	defer cancel()
	var entries []*pb.Entry
	reply, err := from.Request(ctx, &pb.Request{EntriesFrom: lowest.Block.Height - 1})
	if err == nil {
		entries, err = blocks.OpenEntries(lowest.Previous, reply.Entries)
	}
	if err != nil {
		k.cfg.Logger.Debug("got no earlier blocks from a validator", "cause", err)
	}
	return entries, nil
}
