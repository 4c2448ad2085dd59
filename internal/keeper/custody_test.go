package keeper

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func (n *network) takeHandover(k *Keeper) {
	n.t.Helper()
	k.term.Store(&term{epoch: n.ledger.Chain().Epoch()})
	complete, err := k.takeHandover(inTime(n.t), n.ledger.Chain(), nil)
	require.NoError(n.t, err)
	require.True(n.t, complete)
}

func TestABatchOutlivesItsWholeCommittee(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	nodes := map[string]*Keeper{}
	for _, name := range n.names {
		nodes[name] = n.holder(name, b, true)
	}
	for _, step := range []struct{ leaves, joins, next string }{
		{"a", "e", "b c d e"}, {"b", "f", "c d e f"}, {"c", "g", "d e f g"}, {"d", "h", "e f g h"},
	} {
		n.turn(step.next)
		require.NoError(t, nodes[step.leaves].store.Expire([]pb.BatchID{b.ID}, 0))
		nodes[step.joins] = n.open(step.joins)
		n.takeHandover(nodes[step.joins])
		require.Equal(t, b.kept(step.leaves), stored(t, nodes[step.joins], b))
	}
	requireRetrieves(t, n.open("full node"), b)
}

func TestASeatThatLeavesAndComesBackIsStored(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	n.turn("a b c")
	name := n.names[0] // Among equals, the first inherits.
	for _, other := range append([]string{"d"}, n.names[1:]...) {
		n.holder(other, b, true)
	}
	heir := n.open(name)
	heir.cfg.Executor.(*executor).awaited = sync.OnceFunc(func() { n.turn("a b c d") })
	n.takeHandover(heir)
	n.turn("a b c")
	n.takeHandover(heir)

	seats, err := heir.seating.of(0)
	require.NoError(t, err)
	require.Len(t, seats.heldBy(addressOf(name)), 2)
	require.ElementsMatch(t, b.kept(name, "d"), stored(t, heir, b))
}

func TestASurveyCountsOnlyHandoverInThisEpoch(t *testing.T) {
	n := newNetwork(t, "a b c d")
	n.turn("a b c d e")
	k := n.open(n.names[0])
	k.handover.Store(new(uint64(1)))
	n.script(n.names[1], says(pb.Reply{Status: pb.Status{Epoch: 1, HandedOver: true}}))
	n.script(n.names[2], says(pb.Reply{Status: pb.Status{HandedOver: true}}))
	n.open(n.names[3]).handover.Store(new(uint64(0)))
	n.script(n.names[4], hangsUp)
	s := k.takeSurvey(inTime(t), n.ledger.Chain())
	require.Equal(t, []bool{true, true, false, false, false}, s.handedOver)
	require.False(t, s.complete(1))
}
