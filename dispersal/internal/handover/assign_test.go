package handover

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/eavid/eavid/codec"
)

func TestHalvesStayPutAndSpreadEvenly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		draw := func() *Epoch {
			epoch, stakes := &Epoch{}, []int64(nil)
			for _, i := range slices.Sorted(slices.Values(rapid.SliceOfNDistinct(rapid.IntRange(0, 8), 1, 9, rapid.ID).Draw(t, "set"))) {
				epoch.Members, stakes = append(epoch.Members, Member{ID: []byte{byte(i)}}), append(stakes, int64(i+1))
			}
			var err error
			epoch.Committee, err = codec.NewCommittee(stakes)
			require.NoError(t, err)
			return epoch
		}
		from := draw()
		holders := make([]int, from.Committee.Size())
		for owner := range holders {
			holders[owner] = owner
		}
		for range 5 {
			require.Equal(t, holders, reassign(holders, from, from))
			to := draw()
			next, counts := reassign(holders, from, to), make([]int, to.Committee.Size())
			for owner, holder := range next {
				counts[holder]++
				alone := slices.Index(holders, holders[owner]) == owner && !slices.Contains(holders[owner+1:], holders[owner])
				if member, stays := to.Member(from.Members[holders[owner]].ID); stays && alone {
					require.Equal(t, member, holder)
				}
			}
			require.LessOrEqual(t, slices.Max(counts)-slices.Min(counts), 1)
			from, holders = to, next
		}
	})
}
