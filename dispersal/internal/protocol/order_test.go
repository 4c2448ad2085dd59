package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestARetrievalEndsWhenItsLaneMovesPastItsBatch(t *testing.T) {
	for name, d := range map[string]Decision{
		"collected":         {Position: 1, Collected: []pb.BatchID{{Lane: 1, Sequence: 1}}},
		"closed generation": {Position: 1, Opened: []pb.BatchID{{Lane: 1, Generation: 1}}},
	} {
		for _, heard := range []bool{true, false} {
			f, e := dagEdge(t)
			if heard {
				e.dones(1, 1, 2)
			}
			require.NoError(t, e.Retrieve(f.batch))
			require.NoError(t, e.Order(d))
			e.drain()
			require.Len(t, e.seen.Retrieved, 1, "%s, heard of: %t", name, heard)
			require.ErrorIs(t, e.seen.Retrieved[0].Err, ErrPassed)
		}
	}
}
