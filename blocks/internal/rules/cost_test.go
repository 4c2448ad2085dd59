package rules_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/pb"
)

// BenchmarkBlockOf100 verifies and applies a block in which 100 validators each attest one batch of
// every lane.
func BenchmarkBlockOf100(b *testing.B) {
	c := open(b, blockstest.New(slices.Repeat([]int64{1}, 100)...))
	var batches []pb.Batch
	for lane := range 100 {
		batches = append(batches, c.batch(lane, 0))
	}
	extension := c.Attest(batches, chainstate.Work{Height: 1, Executions: []pb.Execution{execution(1)}})
	txs := c.Propose(0, c.commit(c.all(extension)...), nil, nil)
	for b.Loop() {
		require.NoError(b, c.Verify(txs))
		effect, err := c.Apply(txs)
		require.NoError(b, err)
		require.Len(b, effect.Batches, 100)
	}
	b.ReportMetric(float64(len(extension)), "vote-bytes")
	b.ReportMetric(float64(len(txs[0])), "block-bytes")
}
