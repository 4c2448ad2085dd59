package protocol

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// holders plays the peers of a node that has asked for ordered batches.
type holders struct {
	*edge
	f       fixture
	replies []delayedReply
	cancels int
}

type delayedReply struct {
	at      int64
	from    int
	message pb.Message
}

// answerer returns a peer's reply to a Get, and after how many ticks it arrives.
type answerer func(peer int, get *pb.Get) (pb.Message, int64)

// askHolders has the node, with links to some peers, retrieve ordered batches of which it holds nothing.
func askHolders(t *testing.T, calls int, linked ...int) *holders {
	f, e := dagEdge(t)
	h := &holders{edge: e, f: f}
	h.linkOnly(linked...)
	batches := make([]pb.Batch, calls)
	for i := range batches {
		batches[i] = f.batch
		batches[i].ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
	}
	e.decide(Decision{Batches: batches})
	for _, batch := range batches {
		require.NoError(t, e.RetrieveOrdered(batch))
	}
	return h
}

func refusalOf(get *pb.Get, reason pb.Refusal_Reason) pb.Message {
	return &pb.Refusal{Batch: get.Batch, Start: get.Start, Reason: reason}
}

// pruned is the reply of a correct peer that has only its kept half.
func (h *holders) pruned(peer int, get *pb.Get) pb.Message {
	if int(get.Start) != h.cfg.half(peer, Kept).Start {
		return refusalOf(get, pb.ReasonMissing)
	}
	return &pb.Fragments{Batch: get.Batch, Run: *h.f.half(peer, Kept)}
}

// run loses no reply, not even to a Cancel.
func (h *holders) run(ticks int, answer answerer) {
	for ; ticks > 0; ticks-- {
		for h.tick(1); ; h.flush() {
			for _, send := range h.seen.Sends {
				switch sent := send.Message.(type) {
				case *pb.Get:
					message, delay := answer(send.To, sent)
					h.replies = append(h.replies, delayedReply{at: h.now + delay, from: send.To, message: message})
				case *pb.Cancel:
					h.cancels++
				}
			}
			h.seen.Sends, h.seen.Tasks = nil, nil
			i := slices.IndexFunc(h.replies, func(r delayedReply) bool { return r.at <= h.now })
			if i < 0 {
				break
			}
			reply := h.replies[i]
			h.replies = slices.Delete(h.replies, i, i+1)
			h.hear(reply.from, reply.message)
		}
	}
}

// linkOnly leaves the node with links to just those peers.
func (h *holders) linkOnly(peers ...int) {
	for peer := 1; peer <= 3; peer++ {
		switch up := slices.Contains(peers, peer); {
		case up && !h.peers[peer].connected:
			h.Connected(peer)
		case !up && h.peers[peer].connected:
			h.Disconnected(peer)
		}
	}
	h.drain()
}

func (h *holders) requireEnded(calls int, with error) {
	require.Len(h.t, h.seen.Retrieved, calls, "retrievals that have ended after %d ticks", h.now)
	for _, r := range h.seen.Retrieved {
		require.ErrorIs(h.t, r.Err, with)
	}
}

func forCallers(t *testing.T, test func(t *testing.T, calls int)) {
	for _, calls := range []int{MaxRetrievals + 1, 3 * MaxRetrievals} {
		t.Run(fmt.Sprint(calls, " callers"), func(t *testing.T) { test(t, calls) })
	}
}

// The calls have lost a race with the decision, which would have ended them. No member holds those batches any more.
func TestCallsThatComeJustAfterTheirCollectionHoldUpNoOther(t *testing.T) {
	for name, d := range map[string]Decision{
		"collected":         {Collected: []pb.BatchID{{Lane: 2, Sequence: MaxRetrievals}}},
		"closed generation": {Opened: []pb.BatchID{{Lane: 2, Generation: 1}}},
	} {
		t.Run(name, func(t *testing.T) {
			h := askHolders(t, 0, 1, 2, 3)
			d.Batches = []pb.Batch{h.batch}
			h.decide(d)
			for i := range MaxRetrievals {
				late := h.batch
				late.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
				require.NoError(t, h.Retrieve(late))
			}
			require.NoError(t, h.Retrieve(h.batch))
			answer := func(peer int, get *pb.Get) (pb.Message, int64) {
				if get.Batch == h.batch {
					return h.pruned(peer, get), 0
				}
				return refusalOf(get, pb.ReasonMissing), 0
			}
			h.run(2*maxRoundTicks, answer)
			require.Empty(t, h.seen.Retrieved, "the peers may only be a little behind")
			h.run(maxRoundTicks, answer)
			h.requireEnded(1, nil)
		})
	}
}

// lateStore has the node's pair of every batch in lane 2, until its deletion is durable.
type lateStore struct {
	emptyStore
	h *holders
}

func (s lateStore) Half(batch pb.Batch, half Half) (*pb.Run, error) {
	if batch.ID.Lane != 2 || s.h.now > 2 {
		return nil, nil
	}
	return s.h.f.half(0, half), nil
}

// All peers are correct, and answer at once after the first half second.
func TestLateCallsThatHaveSomethingToLoseHoldUpNoOther(t *testing.T) {
	for _, cause := range []string{"the node's own pair", "a peer that is behind", "a peer that is slow"} {
		t.Run(cause, func(t *testing.T) {
			h := askHolders(t, 0, 1, 2, 3)
			if cause == "the node's own pair" {
				h.store = lateStore{h: h}
			}
			h.decide(Decision{Batches: []pb.Batch{h.batch}, Collected: []pb.BatchID{{Lane: 2, Sequence: MaxRetrievals}}})
			for i := range MaxRetrievals {
				late := h.batch
				late.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
				require.NoError(t, h.Retrieve(late))
			}
			require.NoError(t, h.RetrieveOrdered(h.batch))
			answer := func(peer int, get *pb.Get) (pb.Message, int64) {
				switch odd := peer == 3 && h.now < 10; {
				case get.Batch == h.batch, odd && cause == "a peer that is behind":
					return h.pruned(peer, get), 0
				case odd && cause == "a peer that is slow":
					return refusalOf(get, pb.ReasonMissing), 30
				}
				return refusalOf(get, pb.ReasonMissing), 0
			}
			h.run(firstTurnTicks-1, answer)
			require.Empty(t, h.seen.Retrieved)
			h.run(2*maxRoundTicks, answer)
			h.requireEnded(1, nil)
		})
	}
}

// After 20 s without links, all peers answer every Get, but only once the node has given up on it.
func TestRetrievalsEndByLateAnswersAfterAnOutage(t *testing.T) {
	forCallers(t, func(t *testing.T, calls int) {
		h := askHolders(t, calls)
		h.run(400, nil)
		h.linkOnly(1, 2, 3)
		h.run(3000, func(peer int, get *pb.Get) (pb.Message, int64) { return h.pruned(peer, get), 3 * maxGetTicks })
		h.requireEnded(calls, nil)
	})
}

// The node needs all three peers. Its link to the first is always up. The other two take turns of 10 s, with a gap between.
func TestRetrievalsAddUpTheFragmentsOfSeveralRounds(t *testing.T) {
	for name, gap := range map[string]int{"a short gap": 60, "a gap that outlasts the first turn in a slot": 2 * firstTurnTicks} {
		t.Run(name, func(t *testing.T) {
			forCallers(t, func(t *testing.T, calls int) {
				h := askHolders(t, calls, 1, 2)
				prompt := func(peer int, get *pb.Get) (pb.Message, int64) { return h.pruned(peer, get), 0 }
				for turn := range 12 {
					h.linkOnly(1, 2+turn%2)
					h.run(200, prompt)
					h.linkOnly(1)
					h.run(gap, prompt)
				}
				h.requireEnded(calls, nil)
			})
		})
	}
}

// A slow peer need not send what the node will no longer take.
func TestARetrievalThatYieldsCancelsItsOverdueGets(t *testing.T) {
	h := askHolders(t, MaxRetrievals+1, 1, 2, 3)
	oneSlow := func(peer int, get *pb.Get) (pb.Message, int64) {
		if peer == 3 {
			return h.pruned(peer, get), 10 * firstTurnTicks
		}
		return h.pruned(peer, get), 0
	}
	h.run(firstTurnTicks-1, oneSlow)
	require.Zero(t, h.cancels)
	h.run(3*firstTurnTicks, oneSlow)
	require.Positive(t, h.cancels)
}

// The last fragment comes between two rounds, and the decode takes longer than a turn.
func TestARetrievalKeepsItsSlotWhileItDecodes(t *testing.T) {
	h := askHolders(t, MaxRetrievals+1, 1, 2)
	h.run(firstTurnTicks-1, func(peer int, get *pb.Get) (pb.Message, int64) { return h.pruned(peer, get), 0 })
	first := h.retrievals[0].batch
	last, err := Parse(h.cfg, 3, Frame(&pb.Fragments{Batch: first, Run: *h.f.half(3, Kept)}))
	require.NoError(t, err)
	h.Receive(last)
	require.Len(t, h.Output().Tasks, 1)
	h.tick(2 * maxRoundTicks)
	require.Equal(t, fetching, h.retrieval(first).phase)
	require.Zero(t, h.retrieval(first).losses)
}

// The node has a link to one peer at a time, for 10 s each, with 3 s between. All say that the batches are past retention.
func TestRetrievalsAddUpTheExpiriesOfSeveralRounds(t *testing.T) {
	forCallers(t, func(t *testing.T, calls int) {
		h := askHolders(t, calls, 1)
		expired := func(_ int, get *pb.Get) (pb.Message, int64) { return refusalOf(get, pb.ReasonExpired), 0 }
		for turn := range 12 {
			h.linkOnly(1 + turn%3)
			h.run(200, expired)
			h.linkOnly()
			h.run(60, expired)
		}
		h.requireEnded(calls, ErrExpired)
	})
}

// As TestOnlyAnOrderedRetrievalReplacesARootThatIsRecalledMeanwhile, with an outage and a queue.
func TestARetrievalUnderWayOutlastsARootThatIsRecalledMeanwhile(t *testing.T) {
	f, e := dagEdge(t)
	h := &holders{edge: e, f: f}
	h.linkOnly(1, 2, 3)
	e.skip()
	decoy := pb.Holding{Batch: e.otherRoot(), Kept: true, Spare: true, Vouched: true}
	e.store = holdingStore{held: decoy}
	require.NoError(t, e.Retrieve(f.batch))
	var others []pb.Batch
	for i := range MaxRetrievals {
		other := f.batch
		other.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
		others = append(others, other)
		require.NoError(t, e.Retrieve(other))
	}
	e.decide(Decision{Batches: others})
	busy := func(_ int, get *pb.Get) (pb.Message, int64) { return refusalOf(get, pb.ReasonBusy), 0 }
	h.run(2*maxRoundTicks, busy)
	e.Finished(scanResult{ordered: []pb.Holding{decoy}})
	h.run(maxRoundTicks, busy)
	h.run(10*maxRoundTicks, func(peer int, get *pb.Get) (pb.Message, int64) { return h.pruned(peer, get), 0 })
	h.requireEnded(MaxRetrievals+1, nil)
}
