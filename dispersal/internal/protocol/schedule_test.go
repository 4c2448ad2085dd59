package protocol

import (
	"math/rand/v2"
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
			for _, r := range e.retrievals {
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
