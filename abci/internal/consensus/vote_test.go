package consensus

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// waited returns how long a proposal takes on the simulated clock.
func (n *network) waited() time.Duration {
	start := time.Now()
	n.propose()
	return time.Since(start)
}

func TestAnIdleProposerWakesWhenABatchCompletes(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start()
		require.Equal(t, time.Second, n.waited())
		n.height()

		waited := make(chan time.Duration, 1)
		go func() { waited <- n.waited() }()
		synctest.Wait()
		n.complete(2, 1)
		synctest.Wait()
		require.Empty(t, waited, "that batch needs its predecessor")
		n.complete(2, 0)
		require.Zero(t, <-waited)
		n.height()
		require.Zero(t, n.waited(), "this block orders them")
	})
}

func TestABackloggedProposerNeitherSpinsNorIdlesLong(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.keys.Genesis.Params.MaxBacklogBytes = 1
		for i := range n.nodes {
			n.restart(i, 1)
		}
		n.start()
		n.complete(0, 0)
		n.height()
		require.Len(t, n.height().Batches, 1)
		n.complete(0, 0)
		require.Equal(t, time.Second/backloggedDivisor, n.waited())
	})
}

func TestACongestedLaneIsNotAttested(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start()
		n.congested = n.keys.Address(1)
		held, other := n.complete(1, 0), n.complete(2, 0)
		n.height()
		require.Equal(t, []pb.Batch{other}, n.height().Batches)
		n.congested = nil
		n.height()
		require.Equal(t, []pb.Batch{held}, n.height().Batches)
	})
}
