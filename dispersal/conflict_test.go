package dispersal

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// heldLog is an endedLog whose decisions come once it is released.
type heldLog struct {
	endedLog
	released chan struct{}
}

func (l heldLog) Decision(ctx context.Context, position uint64) (Decision, error) {
	select {
	case <-l.released:
	case <-ctx.Done():
		return Decision{}, ctx.Err()
	}
	l.tip.Position = uint64(len(l.decisions))
	return l.endedLog.Decision(ctx, position)
}

func TestWithALogAnOrderedRootReplacesAnOwnOne(t *testing.T) {
	cfg := outsider(t, 1)
	log := heldLog{endedLog: cfg.Log.(endedLog), released: make(chan struct{})}
	log.tip.Epoch.Members[0].ID = cfg.ID
	for lane := range log.tip.Next {
		log.tip.Next[lane].Lane = uint32(lane)
	}
	other := batchOf(pb.Batch{Epoch: 1, Root: pb.Hash{1}, FragmentSize: 64})
	log.decisions = []Decision{{Position: 1, Batches: []Batch{other}}}
	cfg.Log = log
	node := mustOpen(t, cfg)
	_, err := node.Disperse(t.Context(), other.ID, []byte("own"))
	require.NoError(t, err)

	close(log.released)
	ordered, err := node.Wait(t.Context(), other.ID)
	require.NoError(t, err)
	require.Equal(t, other, ordered)
}

func TestWithoutALogAnotherRootUnderAnOwnIdIsAnError(t *testing.T) {
	c := newCluster(t, func(*Config) {})
	other := c.disperse(BatchID{}, 100)
	other.Root[0]++
	require.ErrorIs(t, c.nodes[0].Order(Decision{Position: 1, Batches: []Batch{other}}), ErrConflict)
}
