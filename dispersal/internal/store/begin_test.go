package store

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

func TestBeginDeletesOnlyTheUnorderedBatchesThatAreLost(t *testing.T) {
	s, _ := openReal(t)
	otherLane := batchOf(3)
	otherLane.ID.Lane++
	writes := append(each(pair, 0, 4), protocol.Write{Progress: &pb.Progress{Position: 5, Next: []pb.BatchID{batchOf(2).ID}}})
	require.NoError(t, s.Apply(writes))
	next, unknown := pb.Progress{Position: 9, Epoch: 1}, errors.New("there is no telling")

	require.ErrorIs(t, s.Begin(next, func(all []pb.Batch) ([]pb.Batch, error) { return all, unknown }), unknown)
	require.Equal(t, empty().after(writes), read(t, s))

	require.NoError(t, s.Apply([]protocol.Write{pair(otherLane)}))
	var asked []pb.Batch
	require.NoError(t, s.Begin(next, func(unordered []pb.Batch) ([]pb.Batch, error) {
		asked = unordered
		return []pb.Batch{batchOf(3)}, nil
	}))
	require.Equal(t, []pb.Batch{batchOf(2), batchOf(3)}, asked)
	require.NoError(t, s.Apply([]protocol.Write{remove(otherLane)}))
	require.Equal(t, empty().after(append(each(pair, 0, 3), protocol.Write{Progress: &next})), read(t, s))
}
