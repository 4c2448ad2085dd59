package protocol

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dev/forge"
	"github.com/eavid/eavid/internal/pb"
)

// echoEdge is node 0 of four with equal stake, in echo mode. Node 1 is the faulty author.
func echoEdge(t *testing.T) *edge {
	committee, err := codec.NewCommittee([]int64{1, 1, 1, 1})
	require.NoError(t, err)
	params := Params{Mode: pb.ModeEcho, MaxPayloadBytes: 1000, WindowBatches: 4, WindowBytes: 1 << 20}
	m, err := New(&Config{Params: params, Committee: committee, AnyOrder: true}, emptyStore{})
	require.NoError(t, err)
	return &edge{Machine: m, t: t, store: emptyStore{}}
}

func (e *edge) forged(sequence uint64) (pb.Batch, *forge.Encoding) {
	forged := forge.NonCodeword(e.cfg.code(), bytes.Repeat([]byte{byte(1 + sequence)}, 700), 0)
	return pb.NewBatch(pb.BatchID{Lane: 1, Sequence: sequence}, 0, forged.Commitment), forged
}

func (e *edge) forgedHalf(sequence uint64, node int, h Half) *pb.Run {
	_, forged := e.forged(sequence)
	return pb.NewRun(forged.Run(e.cfg.half(node, h)))
}

func (e *edge) echoInvalid(sequence uint64, peers ...int) pb.Batch {
	batch, _ := e.forged(sequence)
	for _, peer := range peers {
		e.hear(peer, &pb.Echo{Batch: batch, Kept: e.forgedHalf(sequence, peer, Kept), Spare: e.forgedHalf(sequence, peer, Spare)})
	}
	return batch
}

// retrieveInvalid has the connected peers answer, and returns the proof.
func (e *edge) retrieveInvalid(batch pb.Batch) codec.InvalidProof {
	e.seen = Output{}
	require.NoError(e.t, e.Retrieve(batch))
	e.drain()
	_, forged := e.forged(batch.ID.Sequence)
	for _, send := range e.seen.Sends {
		if get, ok := send.Message.(*pb.Get); ok {
			e.hear(send.To, &pb.Fragments{Batch: batch, Run: *pb.NewRun(forged.Run(codec.Range{Start: int(get.Start), Count: int(get.Count)}))})
		}
	}
	require.Len(e.t, e.seen.Retrieved, 1)
	require.ErrorIs(e.t, e.seen.Retrieved[0].Err, codec.ErrInvalid)
	return codec.ProofOf(e.seen.Retrieved[0].Err)
}

func TestEveryAbortedBatchHasAProofIfPeersAnswer(t *testing.T) {
	e := echoEdge(t)
	decoy := e.echoInvalid(0, 1, 2) // Enough to decode, and too few to adopt.
	outcome, _ := e.Outcome(decoy.ID)
	require.Equal(t, Undecided, outcome)
	first, second := e.echoInvalid(1, 1, 2, 3), e.echoInvalid(2, 1, 2, 3)
	require.Empty(t, e.retrieveInvalid(first), "it does not wait for links")

	for peer := 1; peer < 4; peer++ {
		e.Connected(peer)
	}
	for _, batch := range []pb.Batch{first, second} {
		require.NoError(t, e.retrieveInvalid(batch).Verify(batch.Commitment().Root))
	}

	e.seen = Output{}
	require.NoError(t, e.Retrieve(second))
	require.NoError(t, e.Order(Decision{Position: 1, Collected: []pb.BatchID{{Lane: 1, Sequence: 3}}}))
	e.drain()
	require.ErrorIs(t, e.seen.Retrieved[0].Err, codec.ErrInvalid, "even if it is collected meanwhile")
}

func TestARetrievalThatWaitsGetsTheProofFromTheEchoes(t *testing.T) {
	for _, taken := range []int{0, MaxRetrievals} {
		e := echoEdge(t)
		batch, _ := e.forged(0)
		e.decide(Decision{Opened: []pb.BatchID{{Lane: 2, Generation: 1}}})
		for i := range taken { // Nobody answers for these.
			other := batch
			other.ID = pb.BatchID{Lane: 2, Sequence: uint64(i)}
			require.NoError(t, e.RetrieveOrdered(other))
		}
		require.NoError(t, e.Retrieve(batch))
		e.hear(1, &pb.Disperse{Batch: batch, Kept: e.forgedHalf(0, 0, Kept), Spare: e.forgedHalf(0, 0, Spare)}) // So it decodes no sooner than it must.
		e.echoInvalid(0, 1, 2, 3)
		require.Len(t, e.seen.Retrieved, 1, "with %d slots taken", taken)
		require.NoError(t, codec.ProofOf(e.seen.Retrieved[0].Err).Verify(batch.Commitment().Root))
	}
}
