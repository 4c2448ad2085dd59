package protocol

import (
	"container/list"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/pb"
)

// Two roots compete under each id of a lane, while writes, retrievals and decisions come in any order.
func TestReceiptsAndWaitsFollowAnySchedule(t *testing.T) {
	var listed, passed int
	for seed := range uint64(400) {
		random := rand.New(rand.NewPCG(seed, 0))
		f, e := dagEdge(t)
		e.Connected(1)
		var encodings [2]*codec.Encoding
		for i := range encodings {
			var err error
			encodings[i], err = f.cfg.code().Encode([]byte{byte(i)})
			require.NoError(t, err)
		}
		ordered := map[pb.BatchID]bool{}
		for range 100 {
			id := e.Next(1)
			id.Sequence += random.Uint64N(6)
			some := encodings[random.IntN(2)]
			winner := pb.NewBatch(id, 0, encodings[0].Commitment())
			d := Decision{Position: e.Position() + 1}
			switch random.IntN(14) {
			case 0, 1, 2, 3:
				e.hear(1, &pb.Disperse{Batch: pb.NewBatch(id, 0, some.Commitment()), Kept: e.halfFrom(some, 0, Kept), Spare: e.halfFrom(some, 0, Spare)})
			case 4:
				e.batch = winner
				e.dones(1, 3, 2)
			case 5, 6:
				require.NoError(t, e.Retrieve(winner))
			case 7, 8:
				for peer := 1; peer <= 3; peer++ {
					e.hear(peer, &pb.Fragments{Batch: winner, Run: *e.halfFrom(encodings[0], peer, Kept)})
				}
			case 9, 10:
				e.flush()
			case 11:
				d.Batches = []pb.Batch{winner}
				ordered[id] = e.Order(d) == nil || ordered[id]
			case 12:
				if d.Collected = []pb.BatchID{id}; random.IntN(4) == 0 {
					d.Opened = []pb.BatchID{{Lane: 1, Generation: id.Generation + 1}}
				}
				if random.IntN(3) == 0 {
					require.NoError(t, e.Order(d))
				}
			}
			e.tick(1)
			for _, b := range e.lanes[1].receipt.Batches {
				in := e.instances[b.ID]
				require.True(t, in.ordered && in.batch == b || in.durable.Batch == b && in.durable.Vouched, "seed %d", seed)
				listed++
			}
			for _, r := range e.allRetrievals() {
				require.False(t, e.behind(r.batch.ID) && !ordered[r.batch.ID], "seed %d", seed)
			}
		}
		for _, r := range e.seen.Retrieved {
			if r.Err != nil {
				require.ErrorIs(t, r.Err, ErrPassed, "seed %d", seed)
				require.False(t, ordered[r.Batch.ID], "seed %d", seed)
				passed++
			}
		}
	}
	require.Positive(t, min(listed, passed))
}

// The slots are full nearly all the time.
func TestFullSlotsFollowAnySchedule(t *testing.T) {
	var sawQueued, sawPassed int
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 1))
		f := newFixture(t, []pb.Mode{pb.ModeLean, pb.ModeEcho}[seed%2])
		f.cfg.AnyOrder, f.cfg.CacheBytes = true, 1<<20
		m, err := New(f.cfg, emptyStore{})
		require.NoError(t, err)
		e := &edge{Machine: m, t: t, store: emptyStore{}, batch: f.batch}
		for peer := 1; peer <= 3; peer++ {
			e.Connected(peer)
		}
		e.RetrieveEarly(true)
		asked, ordered := map[pb.Batch]bool{}, map[pb.Batch]bool{}
		check := func() {
			for _, r := range e.seen.Retrieved {
				require.True(t, asked[r.Batch], "seed %d", seed)
				delete(asked, r.Batch)
				if r.Err != nil {
					require.False(t, ordered[r.Batch], "seed %d: %v", seed, r.Err)
					sawPassed++
				}
			}
			e.seen.Retrieved, e.seen.Sends = nil, nil
			for _, r := range e.allRetrievals() {
				require.Equal(t, !r.early, asked[r.batch], "seed %d", seed)
				if r.phase == queued {
					require.LessOrEqual(t, e.freeSlots(), 0, "seed %d", seed)
					sawQueued++
				}
				require.False(t, r.phase != storing && e.behind(r.batch.ID) && !ordered[r.batch], "seed %d", seed)
			}
			require.LessOrEqual(t, len(e.retrievals), MaxRetrievals+MaxEarlyRetrievals)
		}
		for range 400 {
			b := f.batch
			b.ID = e.Next(1)
			b.ID.Sequence += random.Uint64N(4)
			d := Decision{Position: e.Position() + 1}
			switch random.IntN(16) {
			case 0, 1:
				e.hear(1, &pb.Disperse{Batch: b, Kept: f.half(0, Kept), Spare: f.half(0, Spare)})
			case 2, 3:
				e.batch = b
				e.dones(1, 3, 2)
			case 4, 5, 6:
				if random.IntN(5) == 0 {
					b.Root[0]++
				}
				asked[b] = true
				require.NoError(t, e.retrieve(b, ordered[b]))
			case 7, 8, 9, 10:
				if d.Batches = []pb.Batch{b}; e.Order(d) == nil {
					ordered[b], asked[b] = true, true
					e.drain()
					if !slices.ContainsFunc(e.seen.Retrieved, func(r Retrieved) bool { return r.Batch == b }) {
						require.NoError(t, e.retrieve(b, random.IntN(2) == 0))
					}
				}
			case 11:
				if d.Collected = []pb.BatchID{b.ID}; random.IntN(4) == 0 {
					d.Opened = []pb.BatchID{{Lane: 1, Generation: b.ID.Generation + 1}}
				}
				require.NoError(t, e.Order(d))
			case 12:
				e.flush()
			case 13:
				if all := e.allRetrievals(); len(all) > 0 {
					if r := all[random.IntN(len(all))]; r.phase == fetching {
						e.serve(f, r.batch)
					} else {
						e.Cancel(r.batch)
						delete(asked, r.batch)
					}
				}
			case 14:
				e.tick(random.IntN(20))
			case 15:
				for peer := 1; peer <= 3 && f.cfg.Mode == pb.ModeEcho; peer++ {
					e.hear(peer, &pb.Echo{Batch: b, Kept: f.half(peer, Kept), Spare: f.half(peer, Spare)})
				}
			}
			e.drain()
			check()
		}
		e.decide(Decision{Opened: []pb.BatchID{{Lane: 1, Generation: e.Next(1).Generation + 1}}})
		for range 20 {
			e.flush()
			for _, r := range slices.Clone(e.retrievals) {
				if r.phase == fetching {
					e.serve(f, r.batch)
				}
			}
			check()
		}
		require.Empty(t, asked, "seed %d", seed)
		require.Empty(t, e.unstarted.byID, "seed %d", seed)
	}
	require.Positive(t, min(sawQueued, sawPassed))
}

func (e *edge) allRetrievals() []*retrieval {
	all := slices.Clone(e.retrievals)
	for _, l := range []*list.List{&e.unstarted.waiting, &e.unstarted.queued} {
		for at := l.Front(); at != nil; at = at.Next() {
			all = append(all, retrievalAt(at))
		}
	}
	return all
}
