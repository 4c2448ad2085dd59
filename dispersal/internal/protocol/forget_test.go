package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestALoadOfTheOldestBatchDoesNotLiftTheBoundOnOrderedOnes(t *testing.T) {
	f, e := dagEdge(t)
	e.decide(Decision{Batches: []pb.Batch{f.batch}})
	require.NoError(t, e.RetrieveOrdered(f.batch))
	require.Len(t, e.Output().Tasks, 1) // The load, which is slow.
	batches := make([]pb.Batch, 2*maxLingering)
	for i := range batches {
		batches[i] = f.batch
		batches[i].ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
	}
	e.decide(Decision{Batches: batches})
	require.LessOrEqual(t, e.Usage().Lingering, maxLingering)
}

// holdingStore has one holding, and none of its fragments.
type holdingStore struct {
	emptyStore
	held pb.Holding
}

func (s holdingStore) Holding(id pb.BatchID) (pb.Holding, error) {
	if id != s.held.Batch.ID {
		return pb.Holding{}, nil
	}
	return s.held, nil
}

// The author has given the node another root. A retrieval begins once the batch has completed, and reads that decoy. The
// decision deletes it, and the batch leaves memory before the retrieval ends.
func TestASlowRetrievalStoresThePairThatADecoyHadDisplaced(t *testing.T) {
	for name, mode := range map[string]pb.Mode{"lean": pb.ModeLean, "echo": pb.ModeEcho} {
		for _, slow := range []string{"the peers", "the load", "the load of an earlier call"} {
			t.Run(name+"/"+slow, func(t *testing.T) {
				f := newFixture(t, mode)
				m, err := New(f.cfg, emptyStore{})
				require.NoError(t, err)
				e := &edge{Machine: m, t: t, store: emptyStore{}, batch: f.batch}
				decoy, err := f.cfg.code().Encode([]byte("another"))
				require.NoError(t, err)
				e.hear(1, &pb.Disperse{Batch: pb.NewBatch(f.batch.ID, 0, decoy.Commitment()), Kept: e.halfFrom(decoy, 0, Kept), Spare: e.halfFrom(decoy, 0, Spare)})
				e.flush()
				e.dones(1, 3, 2)
				require.NoError(t, e.Retrieve(f.batch))
				loaded, err := e.Output().Tasks[0].Run(e.cfg, holdingStore{held: e.instances[f.batch.ID].durable})
				require.NoError(t, err)
				switch slow {
				case "the peers":
					e.Connected(1) // Its silence keeps the round from ending.
					e.peers[1].latencyUntil = 2 * lingerTicks
					e.Finished(loaded)
				case "the load of an earlier call":
					e.Cancel(f.batch)
				}
				e.decide(Decision{Batches: []pb.Batch{f.batch}})
				e.flush()
				e.tick(lingerTicks)

				require.NoError(t, e.Retrieve(f.batch))
				if slow != "the peers" {
					e.Finished(loaded)
				}
				e.drain()
				for peer := 1; peer <= 3; peer++ {
					e.hear(peer, &pb.Fragments{Batch: f.batch, Run: *f.half(peer, Kept)})
				}
				require.True(t, e.wrote(vouches))
				e.flush()
				require.Len(t, e.seen.Retrieved, 1)
				require.NoError(t, e.seen.Retrieved[0].Err)
			})
		}
	}
}
