package handover

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestHoldersDoNotDependOnWhenOrInWhichOrderANodeAsks(t *testing.T) {
	n := newNetwork(t, "a b c d")
	running := &holderCache{log: n}
	want := [][]int{{0, 1, 2, 3}} // By epoch.
	check := func(s *holderCache, epoch int) {
		placed, err := s.of(uint64(epoch))
		require.NoError(t, err)
		require.Equal(t, want[epoch], placed.holders, "epoch %d of %d", epoch, len(want))
	}
	for _, names := range []string{"a b c d", "a b c", "a b c", "a b c e f", "e f", "a b c d", "a b c d"} {
		before := n.Tip().Epoch
		n.turn(names)
		for epoch := range want {
			want[epoch] = reassign(want[epoch], before, n.Tip().Epoch)
		}
		want = append(want, []int{0, 1, 2, 3, 4}[:len(n.names)])
		restarted := &holderCache{log: n}
		for epoch := range want {
			check(running, epoch)
			check(restarted, len(want)-1-epoch)
		}
	}

	running.forget(3)
	n.lowest = 5 // After the first decision, and the ends of three epochs.
	require.Len(t, running.spans, 4)
	check(running, 3)
	check(&holderCache{log: n}, 3)
}
