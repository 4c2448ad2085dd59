package protocol

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// busy has asked for more ordered batches of lane 2 than it has slots. No peer has answered yet.
func busy(t *testing.T, calls int) (f fixture, e *edge, batches []pb.Batch) {
	f, e = dagEdge(t)
	for peer := 1; peer <= 3; peer++ {
		e.Connected(peer)
	}
	for i := range calls {
		batch := f.batch
		batch.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
		batches = append(batches, batch)
		require.NoError(t, e.Retrieve(batch))
	}
	e.decide(Decision{Batches: batches})
	return f, e, batches
}

func (e *edge) decide(d Decision) {
	d.Position = e.Position() + 1
	require.NoError(e.t, e.Order(d))
	e.drain()
}

// fetched returns the batches that the node has asked its peers for, in the order of its first requests.
func (e *edge) fetched() (batches []pb.Batch) {
	for _, send := range e.seen.Sends {
		if get, ok := send.Message.(*pb.Get); ok && !slices.Contains(batches, get.Batch) {
			batches = append(batches, get.Batch)
		}
	}
	return batches
}

func (e *edge) serve(f fixture, batch pb.Batch) {
	for peer := 1; peer <= 3; peer++ {
		e.hear(peer, &pb.Fragments{Batch: batch, Run: *f.half(peer, Kept)})
	}
	e.flush()
}

func TestRetrievalsTakeTheSlotsInTheOrderOfTheirCalls(t *testing.T) {
	f, e, batches := busy(t, MaxRetrievals+3)
	require.Equal(t, batches[:MaxRetrievals], e.fetched())

	e.decide(Decision{Collected: []pb.BatchID{{Lane: 2, Sequence: MaxRetrievals + 3}}})
	require.Empty(t, e.seen.Retrieved, "those in the queue are ordered, whatever follows")

	e.Cancel(batches[0])
	e.drain()
	require.Equal(t, batches[:MaxRetrievals+1], e.fetched())

	e.serve(f, batches[1])
	require.Equal(t, batches[:MaxRetrievals+2], e.fetched())

	for _, batch := range batches[2:] {
		e.serve(f, batch)
	}
	require.Len(t, e.seen.Retrieved, len(batches)-1)
	for _, r := range e.seen.Retrieved {
		require.NoError(t, r.Err)
	}
}

func TestARetrievalWithNoSlotEndsWhenItsBatchIsCollected(t *testing.T) {
	for _, completed := range []bool{true, false} {
		f, e, batches := busy(t, MaxRetrievals)
		if completed {
			e.dones(1, 3, 2)
		}
		require.NoError(t, e.Retrieve(f.batch))
		e.decide(Decision{Collected: []pb.BatchID{{Lane: 1, Sequence: 1}}})
		require.Len(t, e.seen.Retrieved, 1, "completed: %t", completed)
		require.ErrorIs(t, e.seen.Retrieved[0].Err, ErrPassed)
		require.Equal(t, batches, e.fetched())
	}
}

func TestRetrievalsThatWaitForTheirBatchesHoldUpNoOther(t *testing.T) {
	f, e, _ := busy(t, 0)
	for i := range 2 * MaxRetrievals {
		unheard := f.batch
		unheard.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
		require.NoError(t, e.Retrieve(unheard))
	}
	require.NoError(t, e.RetrieveOrdered(f.batch))
	e.decide(Decision{Batches: []pb.Batch{f.batch}})
	require.Equal(t, []pb.Batch{f.batch}, e.fetched())
}

func TestAskingForEarlyRetrievalsDoesNotRaiseTheBound(t *testing.T) {
	f, e, _ := busy(t, MaxRetrievals)
	e.cfg.WindowBatches, e.cfg.WindowBytes, e.cfg.CacheBytes = 4*MaxEarlyRetrievals, 1<<30, 1<<30
	e.RetrieveEarly(true)
	for i := range 2 * MaxEarlyRetrievals {
		e.batch.ID.Sequence = uint64(i)
		e.hear(1, &pb.Disperse{Batch: e.batch, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
		e.flush()
		e.dones(1, 2, 2)
		require.NoError(t, e.Retrieve(e.batch))
		e.drain()
	}
	require.Len(t, e.fetched(), MaxRetrievals+MaxEarlyRetrievals)
}

// An early retrieval that is asked for counts against the slots, and never stands in the queue.
func TestLaterCallsDoNotStarveAQueuedRetrieval(t *testing.T) {
	f, e, batches := busy(t, MaxRetrievals+1)
	e.cfg.WindowBytes, e.cfg.CacheBytes = 1<<30, 1<<30
	e.RetrieveEarly(true)
	last, running := batches[MaxRetrievals], slices.Clone(batches[:MaxRetrievals])
	for i := range MaxRetrievals { // One batch is ordered and asked for, and the oldest retrieval ends.
		e.batch.ID.Sequence = uint64(i)
		e.hear(1, &pb.Disperse{Batch: e.batch, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
		e.flush()
		e.dones(1, 2, 2)
		e.decide(Decision{Batches: []pb.Batch{e.batch}})
		require.NoError(t, e.Retrieve(e.batch))
		e.drain()
		e.serve(f, running[0])
		running = append(running[1:], e.batch)
	}
	require.Contains(t, e.fetched(), last)
}

func TestAWaitingRetrievalStartsWhenItsBatchCompletes(t *testing.T) {
	f, e, _ := busy(t, 0)
	require.NoError(t, e.Retrieve(f.batch))
	e.dones(1, 2, 2)
	require.Empty(t, e.fetched())
	e.dones(3, 3, 2)
	require.Equal(t, []pb.Batch{f.batch}, e.fetched())
}
