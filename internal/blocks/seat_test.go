package blocks_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/pb"
)

func TestSeatsStayPutAndSpreadEvenly(t *testing.T) {
	pool := blockstest.New(1, 2, 3, 4, 5, 6, 7, 8, 9).Genesis.Members
	rapid.Check(t, func(t *rapid.T) {
		draw := func() *blocks.Roster {
			var members []pb.Committee_Member
			for _, i := range slices.Sorted(slices.Values(rapid.SliceOfNDistinct(rapid.IntRange(0, 8), 1, 9, rapid.ID).Draw(t, "set"))) {
				members = append(members, pool[i])
			}
			roster, err := blocks.NewRoster(pb.ModeLean, members)
			require.NoError(t, err)
			return roster
		}
		from := draw()
		holders := make([]int, from.Committee().Size())
		for seat := range holders {
			holders[seat] = seat
		}
		for range 5 {
			require.Equal(t, holders, blocks.Reseat(holders, from, from))
			to := draw()
			next, counts := blocks.Reseat(holders, from, to), make([]int, to.Committee().Size())
			for seat, holder := range next {
				counts[holder]++
				alone := slices.Index(holders, holders[seat]) == seat && !slices.Contains(holders[seat+1:], holders[seat])
				if member, stays := to.Member(from.Address(holders[seat])); stays && alone {
					require.Equal(t, member, holder)
				}
			}
			require.LessOrEqual(t, slices.Max(counts)-slices.Min(counts), 1)
			from, holders = to, next
		}
	})
}
