package codec_test

import (
	"math"
	"math/big"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/eavid/eavid/codec"
)

const maxTotalStake = math.MaxInt64 / 8

// zipf returns stakes in proportion to 1/rank.
func zipf(n int) []int64 {
	stakes := make([]int64, n)
	for i := range stakes {
		stakes[i] = 1_000_000_000 / int64(i+1)
	}
	return stakes
}

// over reports whether stake is over the given number of thirds of total.
func over(thirds, stake, total int64) bool {
	return big.NewRat(stake, total).Cmp(big.NewRat(thirds, 3)) > 0
}

func TestNewCommitteeRefuses(t *testing.T) {
	for message, committees := range map[string][][]int64{
		"need 1 to 1024":  {nil, equalStakes(codec.MaxValidators + 1)},
		"need at least 1": {{1, 0}, {-1}},
		"total stake":     {{maxTotalStake, 1}, {1, math.MaxInt64}},
	} {
		for _, stakes := range committees {
			_, err := codec.NewCommittee(stakes)
			require.ErrorContains(t, err, message)
		}
	}
}

// These shares are the format. If one changes, nodes of different releases disagree.
func TestGoldenShares(t *testing.T) {
	for _, c := range []struct {
		stakes []int64
		scale  int
		shares []int
	}{
		{[]int64{7, 7, 7, 7, 7}, 5, []int{1, 1, 1, 1, 1}},
		{[]int64{40, 25, 10, 9, 8, 8}, 20, []int{8, 5, 2, 2, 2, 2}},
		{[]int64{10, 3, 2, 1}, 8, []int{5, 2, 1, 1}},
		{[]int64{2, 1, 1, 1}, 5, []int{2, 1, 1, 1}},
		{[]int64{1000, 999, 998, 997}, 3, []int{1, 1, 1, 1}},
		{[]int64{1000000, 1, 1, 1}, 33, []int{33, 1, 1, 1}},
	} {
		committee := newCommittee(t, c.stakes...)
		var shares []int
		for i := range committee.Size() {
			shares = append(shares, committee.Kept(i).Count)
		}
		require.Equal(t, c.shares, shares, "%v", c.stakes)
		require.Equal(t, 2*c.scale/3+1, committee.Code().K(), "%v", c.stakes)
	}
}

func TestEveryQuorumHoldsK(t *testing.T) {
	stake := rapid.OneOf(rapid.Int64Range(1, 4), rapid.Int64Range(1, 1000), rapid.Int64Range(maxTotalStake/40, maxTotalStake/9))
	rapid.Check(t, func(t *rapid.T) {
		stakes := rapid.SliceOfN(stake, 1, 9).Draw(t, "stakes")
		committee := newCommittee(t, stakes...)
		sum := func(set int) (stake int64, kept, spare int) {
			for i := range stakes {
				if set>>i&1 == 1 {
					stake, kept, spare = stake+stakes[i], kept+committee.Kept(i).Count, spare+committee.Spare(i).Count
				}
			}
			return stake, kept, spare
		}
		total, _, _ := sum(-1)
		for set := range 1 << len(stakes) {
			stake, kept, spare := sum(set)
			require.Equal(t, over(1, stake, total), committee.OverOneThird(stake))
			require.Equal(t, over(2, stake, total), committee.OverTwoThirds(stake))
			if over(1, stake, total) {
				require.GreaterOrEqual(t, kept+spare, committee.Code().K(), "set %b before pruning", set)
			}
			if over(2, stake, total) {
				require.GreaterOrEqual(t, kept, committee.Code().K(), "set %b after pruning", set)
			}
		}
	})
}

func TestNoCommitteeExpandsTooMuch(t *testing.T) {
	stake := rapid.OneOf(rapid.Int64Range(1, 4), rapid.Int64Range(1, 1000), rapid.Int64Range(1, maxTotalStake/codec.MaxValidators))
	rapid.Check(t, func(t *rapid.T) {
		stakes := slices.Repeat([]int64{1}, rapid.IntRange(0, 200).Draw(t, "least"))
		code := newCommittee(t, append(stakes, rapid.SliceOfN(stake, 1, 50).Draw(t, "others")...)...).Code()
		require.Less(t, code.Fragments(), codec.MaxExpansion*code.K())
	})
}

func TestThresholdsAreStrict(t *testing.T) {
	for _, total := range []int64{3, 4, 5, maxTotalStake - 2, maxTotalStake - 1, maxTotalStake} {
		committee := newCommittee(t, total-1, 1)
		for _, stake := range []int64{total / 3, total/3 + 1, 2 * total / 3, 2*total/3 + 1} {
			require.Equal(t, over(1, stake, total), committee.OverOneThird(stake), "%d of %d", stake, total)
			require.Equal(t, over(2, stake, total), committee.OverTwoThirds(stake), "%d of %d", stake, total)
		}
	}
}

func TestHalvesTileTheCode(t *testing.T) {
	for _, stakes := range [][]int64{{1}, {10, 3, 2, 1}, {maxTotalStake - 2, 1, 1}, zipf(100), zipf(codec.MaxValidators)} {
		committee, next := newCommittee(t, stakes...), 0
		for _, half := range []func(int) codec.Range{committee.Kept, committee.Spare} {
			for i, stake := range stakes {
				require.Equal(t, stake, committee.Stake(i))
				require.Equal(t, next, half(i).Start)
				require.Positive(t, half(i).Count)
				next = half(i).End()
			}
		}
		require.Equal(t, committee.Code().Fragments(), next)
		require.LessOrEqual(t, next, max(256, 8*len(stakes)))
	}
}

// TestStorageCost measures what 100 validators with skewed stake store together for a batch of
// 1 MiB. With equal stake the ratios would approach 3 and 1.5.
func TestStorageCost(t *testing.T) {
	const batchBytes = 1 << 20
	committee := newCommittee(t, zipf(100)...)
	s := encode(t, committee.Code(), randomBytes(batchBytes))
	ratios := func(half func(int) codec.Range) (bare, proven float64) {
		for i := range committee.Size() {
			run := s.run(half(i))
			bare += float64(len(run.Data)) / batchBytes
			proven += float64(len(run.Data)+len(run.Proof)) / batchBytes
		}
		return bare, proven
	}
	kept, keptProven := ratios(committee.Kept)
	spare, spareProven := ratios(committee.Spare)

	t.Logf("k = %d, %d shares, %d fragments of %d bytes",
		s.code.K(), s.code.Fragments()/2, s.code.Fragments(), s.commitment.FragmentSize)
	t.Logf("before pruning: %.3fx, %.3fx with proofs", kept+spare, keptProven+spareProven)
	t.Logf("after pruning: %.3fx, %.3fx with proofs", kept, keptProven)
	require.Less(t, keptProven+spareProven, 3.7)
	require.Less(t, keptProven, 1.85)
}

func TestNoAVIDCommitteeExpandsTooMuch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		stakes := slices.Repeat([]int64{1}, rapid.IntRange(1, 200).Draw(t, "least"))
		committee, err := codec.NewAVIDCommittee(append(stakes, rapid.SliceOfN(rapid.Int64Range(1, 1<<40), 1, 50).Draw(t, "others")...))
		require.NoError(t, err)
		require.Less(t, committee.Code().Fragments(), codec.MaxExpansion*committee.Code().K())
	})
}
