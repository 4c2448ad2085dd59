package executor

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func TestLookupsInOneBatchShareARetrievalForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		retrievals := 0
		e := &Executor{lookups: make(chan struct{}, 1), cfg: Config{Retrieve: func(_ context.Context, b pb.Batch) ([]byte, error) {
			retrievals++
			return b.Root[:1], nil
		}}}
		look := func(roots ...byte) int {
			for _, root := range roots {
				data, err := e.Payload(t.Context(), pb.Batch{Root: pb.Hash{root}})
				require.NoError(t, err)
				require.Equal(t, []byte{root}, data)
			}
			return retrievals
		}
		require.Equal(t, 2, look(1, 2, 1, 2))
		require.Equal(t, 10, look(3, 4, 5, 6, 7, 8, 9, 2, 1), "only the oldest has left")
		time.Sleep(recentFor) // On the test's own clock.
		synctest.Wait()
		require.Equal(t, 11, look(1))
	})
}
