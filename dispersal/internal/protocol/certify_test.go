package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// dagEdge is node 0, with certificates and any order.
func dagEdge(t *testing.T) (fixture, *edge) {
	f := newFixture(t, pb.ModeLean)
	f.cfg.Certificates, f.cfg.AnyOrder = true, true
	m, err := New(f.cfg, emptyStore{})
	require.NoError(t, err)
	return f, &edge{Machine: m, t: t, store: emptyStore{}, batch: f.batch}
}

func (e *edge) flush() {
	writes := e.seen.Writes
	e.seen.Writes = nil
	e.Written(writes)
	e.drain()
}

// holdingTwo has stored the first two batches of lane 1.
func holdingTwo(t *testing.T) (f fixture, e *edge, first, second pb.Batch) {
	f, e = dagEdge(t)
	e.Connected(1)
	first, second = f.batch, f.batch
	second.ID.Sequence = 1
	for _, batch := range []pb.Batch{first, second} {
		e.hear(1, &pb.Disperse{Batch: batch, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
	}
	e.flush()
	return f, e, first, second
}

// listedInTheEnd returns the batches of the receipt that the node goes on repeating.
func (e *edge) listedInTheEnd() (listed []pb.Batch) {
	e.seen.Sends = nil
	e.tick(10 * repeatReceiptTicks)
	for _, send := range e.seen.Sends {
		if receipt, ok := send.Message.(*pb.ShortReceipt); ok {
			listed = receipt.Batches
		}
	}
	return listed
}

func TestAReceiptFollowsAnOrderThatReplacesARoot(t *testing.T) {
	_, e, gap, ordered := holdingTwo(t)
	ordered.Root[0]++
	require.NoError(t, e.Order(Decision{Position: 1, Batches: []pb.Batch{ordered}}))
	e.drain()
	e.flush()
	require.Equal(t, []pb.Batch{gap, ordered}, e.listedInTheEnd())
}

func TestAReceiptFollowsARetrievalThatReplacesARoot(t *testing.T) {
	for name, thenOrdered := range map[string]bool{"unordered": false, "then ordered beyond a gap": true} {
		t.Run(name, func(t *testing.T) {
			f, e, gap, lost := holdingTwo(t)
			other, err := f.cfg.code().Encode([]byte("what the others have got"))
			require.NoError(t, err)
			e.batch = pb.NewBatch(lost.ID, 0, other.Commitment())
			e.dones(1, 3, 2)
			require.NoError(t, e.Retrieve(e.batch))
			e.drain()
			for peer := 1; peer <= 3; peer++ {
				e.hear(peer, &pb.Fragments{Batch: e.batch, Run: *e.halfFrom(other, peer, Kept)})
			}
			e.flush()
			require.Equal(t, e.batch, e.instances[lost.ID].durable.Batch)
			if thenOrdered {
				require.NoError(t, e.Order(Decision{Position: 1, Batches: []pb.Batch{e.batch}}))
			}
			require.Equal(t, []pb.Batch{gap, e.batch}, e.listedInTheEnd())
		})
	}
}
