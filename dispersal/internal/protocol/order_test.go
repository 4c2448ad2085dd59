package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestARetrievalEndsWhenItsBatchIsCollected(t *testing.T) {
	for name, heard := range map[string]bool{"after a Done": true, "with no word of the batch": false} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, pb.ModeLean)
			f.cfg.Certificates, f.cfg.AnyOrder = true, true
			m, err := New(f.cfg, emptyStore{})
			require.NoError(t, err)
			e := &edge{Machine: m, t: t, store: emptyStore{}, batch: f.batch}
			if heard {
				e.dones(1, 1, 2)
			}
			require.NoError(t, e.Retrieve(f.batch))
			require.NoError(t, e.Order(Decision{Position: 1, Collected: []pb.BatchID{{Lane: 1, Sequence: 1}}}))
			e.tick(10 * maxRoundTicks)
			require.Len(t, e.seen.Retrieved, 1)
			require.ErrorIs(t, e.seen.Retrieved[0].Err, ErrPassed)
		})
	}
}
