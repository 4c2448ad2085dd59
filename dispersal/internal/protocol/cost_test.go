package protocol

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/pb"
)

// BenchmarkDonesOf100 takes one batch's Dones from 99 peers, each in a frame of its own.
func BenchmarkDonesOf100(b *testing.B) {
	committee, err := codec.NewCommittee(slices.Repeat([]int64{1}, 100))
	require.NoError(b, err)
	cfg := &Config{Params: Params{Mode: pb.ModeLean, MaxPayloadBytes: 1 << 20, WindowBatches: 4, WindowBytes: 4 << 20}, Committee: committee}
	m, err := New(cfg, emptyStore{})
	require.NoError(b, err)
	batch := pb.Batch{ID: pb.BatchID{Lane: 1}, Root: pb.Hash{1}, FragmentSize: uint32(committee.Code().FragmentSize(1 << 20))}
	var frame []byte
	for b.Loop() {
		frame = Frame(&pb.Dones{Dones: []pb.Done{{Batch: batch, Halves: 2}}})
		for peer := 1; peer < committee.Size(); peer++ {
			msg, err := Parse(cfg, peer, frame)
			if err != nil {
				b.Fatal(err)
			}
			m.Receive(msg)
			m.Output()
		}
		require.Len(b, m.Completed(), 1)
		require.NoError(b, m.Order(Decision{Position: m.Position() + 1, Batches: []pb.Batch{batch}}))
		batch.ID.Sequence++
	}
	b.ReportMetric(float64(len(frame)), "frame-bytes")
}
