package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestAReceiptFollowsAnOrderThatReplacesARoot(t *testing.T) {
	f := newFixture(t, pb.ModeLean)
	f.cfg.Certificates, f.cfg.AnyOrder = true, true
	m, err := New(f.cfg, emptyStore{})
	require.NoError(t, err)
	e := &edge{Machine: m, t: t, store: emptyStore{}}
	e.Connected(1)
	gap, lost := f.batch, f.batch
	lost.ID.Sequence = 1
	for _, batch := range []pb.Batch{gap, lost} {
		e.hear(1, &pb.Disperse{Batch: batch, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
	}
	flush := func() {
		writes := e.seen.Writes
		e.seen.Writes = nil
		e.Written(writes)
		e.drain()
	}
	flush()
	ordered := lost
	ordered.Root[0]++
	require.NoError(t, e.Order(Decision{Position: 1, Batches: []pb.Batch{ordered}}))
	e.drain()
	flush()
	e.tick(10 * repeatReceiptTicks)
	var last *pb.ShortReceipt
	for _, send := range e.seen.Sends {
		if receipt, ok := send.Message.(*pb.ShortReceipt); ok {
			last = receipt
		}
	}
	require.Len(t, last.Batches, 2)
	require.Equal(t, ordered, last.Batches[1])
}

func TestAReceiptFollowsARetrievalThatReplacesARoot(t *testing.T) {
	for name, thenOrdered := range map[string]bool{"unordered": false, "then ordered beyond a gap": true} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, pb.ModeLean)
			f.cfg.Certificates, f.cfg.AnyOrder = true, true
			m, err := New(f.cfg, emptyStore{})
			require.NoError(t, err)
			e := &edge{Machine: m, t: t, store: emptyStore{}}
			e.Connected(1)
			flush := func() {
				writes := e.seen.Writes
				e.seen.Writes = nil
				e.Written(writes)
				e.drain()
			}
			gap, lost := f.batch, f.batch
			lost.ID.Sequence = 1
			for _, batch := range []pb.Batch{gap, lost} {
				e.hear(1, &pb.Disperse{Batch: batch, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
			}
			flush()

			other, err := f.cfg.code().Encode([]byte("what the others have got"))
			require.NoError(t, err)
			e.batch = pb.NewBatch(lost.ID, 0, other.Commitment())
			e.dones(1, 3, 2)
			require.NoError(t, e.Retrieve(e.batch))
			e.drain()
			for peer := 1; peer <= 3; peer++ {
				e.hear(peer, &pb.Fragments{Batch: e.batch, Run: *e.halfFrom(other, peer, Kept)})
			}
			flush()
			require.Equal(t, e.batch, e.instances[lost.ID].durable.Batch)
			if thenOrdered {
				require.NoError(t, e.Order(Decision{Position: 1, Batches: []pb.Batch{e.batch}}))
			}

			e.seen.Sends = nil
			e.tick(10 * repeatReceiptTicks)
			var listed []pb.Batch
			for _, send := range e.seen.Sends {
				if receipt, ok := send.Message.(*pb.ShortReceipt); ok {
					listed = receipt.Batches
				}
			}
			require.Equal(t, []pb.Batch{gap, e.batch}, listed)
		})
	}
}
