package executor

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

func TestDuplicatesWaitOutTheWindow(t *testing.T) {
	for _, reopen := range []bool{false, true} {
		simulate(t, windowOf(3), func(t *testing.T, r *rig) {
			r.app.failing["x"] = true
			for _, step := range [][2]string{
				{"a b a x x", "a b x"},
				{"a x c", "x c"}, // A failure may be tried again.
				{"a d", "d"},
				{"a e", "e"}, // With e, three successes follow the block of a.
				{"a b c", "a b"},
				{"c d e a", "c d"},
			} {
				require.Equal(t, step[1], r.run(step[0]))
				if reopen {
					require.NoError(t, r.restart())
				}
			}
		})
	}
}

func TestWithoutAWindowOnlyABlockHasNoDuplicates(t *testing.T) {
	simulate(t, windowOf(0), func(t *testing.T, r *rig) {
		require.Equal(t, "a", r.run("a", "a"))
		require.Equal(t, "a", r.run("a"))
	})
}

func TestARefusedLaneStaysOut(t *testing.T) {
	for _, tc := range []struct{ lanes, proposals []string }{
		{[]string{"a", "b"}, []string{"a b"}},
		{[]string{"a", "bad x", "b"}, []string{"a bad x b", "a", "a bad x", "a b"}},
		{[]string{"a", "bad"}, []string{"a bad", "a", "a bad", "a"}},
		{[]string{"bad"}, []string{"bad", "bad", ""}},
		{[]string{"b bad", "a b"}, []string{"b bad a", "b bad", "a b"}}, // A copy in a refused lane harms nobody.
	} {
		simulate(t, nil, func(t *testing.T, r *rig) {
			require.Equal(t, tc.proposals[len(tc.proposals)-1], r.run(tc.lanes...))
			require.Equal(t, tc.proposals, r.app.proposals)
		})
	}
}

func TestTxSaysThatATransactionWasRefused(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		batches := []pb.Batch{r.batch(1, "x b"), r.batch(2, "b"), r.batch(1, "bad")}
		require.NoError(t, r.append(pb.Entry{Batches: batches}))
		require.Equal(t, refusedResult, must(r.lookup("x")).Result)
		require.True(t, must(r.lookup("b")).Result.IsOK())
		require.Equal(t, "x", r.run("x"))
		require.True(t, must(r.lookup("x")).Result.IsOK())
	})
}

func TestAChainCanDoWithoutProcessProposal(t *testing.T) {
	simulate(t, func(g *chainstate.Genesis) { g.Params.ProcessProposal = false }, func(t *testing.T, r *rig) {
		require.Equal(t, "bad", r.run("bad"))
		require.Empty(t, r.app.proposals)
	})
}
