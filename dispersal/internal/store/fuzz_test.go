package store

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// No value in the index may crash a node, or make the store return other fragments than it was given.
func FuzzIndex(f *testing.F) {
	batch := batchOf(0)
	keys := [][]byte{
		idKey(entryPrefix, batch.ID), idKey(unprunedPrefix, batch.ID), disk.Key(progressPrefix),
		disk.Key(livePrefix, 0, 1), disk.Key(prunedPrefix),
	}
	held := pb.Holding{Batch: batch, Kept: true, Spare: true}
	f.Add(uint8(0), pb.Encode(&pb.FragmentEntry{Holding: held, Kept: pb.Location{Segment: 1, Offset: -1, Length: 1 << 60}}))
	f.Add(uint8(0), pb.Encode(&pb.FragmentEntry{Holding: pb.Holding{Batch: pb.Batch{ID: pb.BatchID{Lane: 99}}, Kept: true}}))
	f.Add(uint8(1), pb.Encode(&held))
	f.Add(uint8(2), pb.Encode(&pb.Progress{Next: []pb.BatchID{{Lane: 99}, {}, {}, {}}}))
	f.Add(uint8(3), []byte{0xff})
	committee, err := codec.NewCommittee([]int64{1, 1, 1, 1})
	require.NoError(f, err)
	cfg := &protocol.Config{
		Params:    protocol.Params{Mode: pb.ModeLean, MaxPayloadBytes: 1000, WindowBatches: 4, WindowBytes: 4000},
		Committee: committee,
	}
	f.Fuzz(func(t *testing.T, key uint8, value []byte) {
		d := disktest.New()
		s, err := Open(d.Disk, "/store", pb.Hash{})
		require.NoError(t, err)
		progress := &pb.Progress{Next: []pb.BatchID{{}, batch.ID, {Lane: 2}, {Lane: 3}}}
		require.NoError(t, s.Apply([]protocol.Write{{Progress: progress}, pair(batch)}))
		var planted disk.Batch
		planted.Put(keys[int(key)%len(keys)], value)
		require.NoError(t, s.index.Commit(&planted))
		require.NoError(t, s.Close())

		if s, err = Open(d.Disk, "/store", pb.Hash{}); err != nil {
			return
		}
		_, _ = protocol.New(cfg, s)
		_, _ = s.Unpruned(pb.BatchID{}, 10)
		_, _ = s.Batches(pb.BatchID{}, 10)
		for _, half := range []protocol.Half{protocol.Kept, protocol.Spare} {
			if run, _ := s.Half(batch, half); run != nil {
				require.Equal(t, runOf(batch, half), run)
			}
		}
		require.NoError(t, s.Close())
	})
}
