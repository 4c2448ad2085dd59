package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func (e *edge) otherRoot() pb.Batch {
	other := e.batch
	other.Root[0]++
	return other
}

// skip moves lane 1 past its first id, as a state sync does.
func (e *edge) skip() { e.lanes[1].next.Sequence++ }

func TestAnOrderedRetrievalWaitsForTheDecisionOfAnOpenID(t *testing.T) {
	e := newEdge(t, pb.ModeLean, 1)
	e.dones(1, lastPeer, 2)
	ordered := e.otherRoot()
	require.NoError(t, e.RetrieveOrdered(ordered))
	e.drain()
	require.Empty(t, e.seen.Retrieved)
	require.NoError(t, e.Order(Decision{Position: 1, Batches: []pb.Batch{ordered}}))
	e.drain()
	require.Equal(t, fetching, e.retrieval(ordered).phase)
}

func TestAnOrderedRetrievalEndsTheRepairOfADecoy(t *testing.T) {
	e := newEdge(t, pb.ModeLean, 1)
	e.skip()
	e.recall(e.batch, pb.Holding{Batch: e.batch, Kept: true, Vouched: true})
	require.NoError(t, e.Retrieve(e.batch))
	e.drain()
	require.NoError(t, e.RetrieveOrdered(e.otherRoot()))
	e.drain()
	require.Len(t, e.seen.Retrieved, 1)
	require.Equal(t, e.batch, e.seen.Retrieved[0].Batch)
	require.ErrorIs(t, e.seen.Retrieved[0].Err, ErrConflict)
}

func TestOnlyAnOrderedRetrievalReplacesARootThatIsRecalledMeanwhile(t *testing.T) {
	for _, ordered := range []bool{false, true} {
		e := newEdge(t, pb.ModeLean, 1)
		e.skip()
		require.NoError(t, e.retrieve(e.batch, ordered))
		e.drain()
		e.recall(e.otherRoot(), pb.Holding{Batch: e.otherRoot(), Kept: true, Vouched: true})
		for peer := 1; peer <= lastPeer; peer++ {
			e.hear(peer, &pb.Fragments{Batch: e.batch, Run: *e.halfFrom(e.encoding, peer, Kept)})
		}
		require.Equal(t, ordered, e.wrote(vouches))
		e.Written(e.seen.Writes)
		e.drain()
		require.Equal(t, []Retrieved{{Batch: e.batch, Payload: e.encoding.Payload()}}, e.seen.Retrieved)
		_, root := e.Outcome(e.batch.ID)
		require.Equal(t, ordered, root == e.batch)
	}
}

// As TestAnOrderedRetrievalEndsTheRepairOfADecoy, with the slots taken for as long as the id stays in memory.
func TestAnOrderedRetrievalEndsTheQueuedRepairOfADecoy(t *testing.T) {
	f, e, batches := busy(t, MaxRetrievals)
	e.skip()
	e.recall(f.batch, pb.Holding{Batch: f.batch, Kept: true, Vouched: true})
	require.NoError(t, e.Retrieve(f.batch))
	require.NoError(t, e.RetrieveOrdered(e.otherRoot()))
	e.drain()
	e.flush()
	e.tick(lingerTicks)
	for _, batch := range batches {
		e.serve(f, batch)
	}
	e.serve(f, f.batch) // From others that have skipped the decision, and the author.
	require.Equal(t, f.batch, e.seen.Retrieved[0].Batch)
	require.ErrorIs(t, e.seen.Retrieved[0].Err, ErrConflict)
	require.NotContains(t, e.fetched(), f.batch)
}
