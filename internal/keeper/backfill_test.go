package keeper

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/pb"
)

// synced adds blocks up to a height, and opens a node that has begun from a snapshot of it.
func (n *network) synced(height int64) *Keeper {
	for n.ledger.Height() < height {
		n.decide(nil)
	}
	l := openLedger(n.t)
	require.NoError(n.t, l.Restore(n.ledger.Chain(), []*pb.Entry{n.entry(height)}))
	return n.openOn(l, "late")
}

func (n *network) entry(height int64) *pb.Entry {
	entry, err := n.ledger.Entry(n.t.Context(), height)
	require.NoError(n.t, err)
	return entry
}

func TestBackfillTakesOnlyWhatTheChainCommitsTo(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	k := n.synced(4)
	emptied := *n.entry(2)
	emptied.Batches = nil
	n.script("a", says(pb.Reply{Entries: [][]byte{blocks.EncodeEntry(*n.entry(3)), blocks.EncodeEntry(emptied)}}))
	n.script("b", says(pb.Reply{Entries: [][]byte{blocks.EncodeEntry(*n.entry(2))}}))
	n.script("c", hangsUp)
	honest := n.openOn(n.ledger, "honest")
	var willing atomic.Bool
	n.script("d", func(ctx context.Context, request *pb.Request) (*pb.Reply, error) {
		if !willing.Load() {
			return &pb.Reply{Entries: [][]byte{[]byte("no entry")}}, nil
		}
		return honest.answer(ctx, request)
	})
	complete, err := k.backfill(inTime(t))
	require.NoError(t, err)
	require.False(t, complete)
	require.EqualValues(t, 4, k.cfg.Ledger.Base())

	willing.Store(true)
	complete, err = k.backfill(inTime(t))
	require.NoError(t, err)
	require.True(t, complete)
	found, err := k.cfg.Ledger.Orders(t.Context(), b.Batch)
	require.NoError(t, err)
	require.True(t, found)
}

// Or one that gave an entry at a time, as slowly as it may, would set the pace.
func TestValidatorsTakeTurnsToBackfill(t *testing.T) {
	n := newNetwork(t, "a b c d")
	k := n.synced(9)
	var requests [4]atomic.Int64
	for member, name := range n.names {
		n.script(name, func(_ context.Context, request *pb.Request) (*pb.Reply, error) {
			requests[member].Add(1)
			return &pb.Reply{Entries: [][]byte{blocks.EncodeEntry(*n.entry(request.EntriesFrom))}}, nil
		})
	}
	complete, err := k.backfill(inTime(t))
	require.NoError(t, err)
	require.True(t, complete)
	for member := range requests {
		require.EqualValues(t, 2, requests[member].Load())
	}
}
