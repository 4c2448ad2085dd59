package handover

import (
	"cmp"
	"slices"
)

// reassign takes the holder for each owner as a member of from, and returns it as a member of to. Halves
// stay where they are, unless their holder leaves, or holds for two more owners than some other member.
// They go to the member that holds for the fewest, then to the one with the most stake, then to the first.
func reassign(holders []int, from, to *Epoch) []int {
	const vacant = -1
	next, counts, members := make([]int, len(holders)), make([]int, len(to.Members)), make([]int, len(to.Members))
	indexes := make(map[string]int, len(members))
	for i := range members {
		members[i], indexes[string(to.Members[i].ID)] = i, i
	}
	for owner, holder := range holders {
		next[owner] = vacant
		if member, stays := indexes[string(from.Members[holder].ID)]; stays {
			next[owner] = member
			counts[member]++
		}
	}
	findTaker := func() int {
		return slices.MinFunc(members, func(a, b int) int {
			return cmp.Or(cmp.Compare(counts[a], counts[b]), cmp.Compare(to.Committee.Stake(b), to.Committee.Stake(a)))
		})
	}
	taker := findTaker()
	give := func(owner int) {
		next[owner] = taker
		counts[taker]++
		taker = findTaker()
	}
	for owner := range next {
		if next[owner] == vacant {
			give(owner)
		}
	}
	for owner, holder := range next {
		if counts[holder] >= counts[taker]+2 {
			counts[holder]--
			give(owner)
		}
	}
	return next
}
