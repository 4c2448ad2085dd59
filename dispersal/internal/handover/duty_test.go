package handover

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func (n *network) takeOver(h *Handover) {
	n.t.Helper()
	complete, err := h.takeOver(inTime(n.t), n.Tip(), nil)
	require.NoError(n.t, err)
	require.True(n.t, complete)
}

func TestABatchOutlivesItsWholeCommittee(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	nodes := map[string]*Handover{}
	for _, name := range n.names {
		nodes[name] = n.holder(name, b, true)
	}
	for _, step := range []struct{ leaves, joins, next string }{
		{"a", "e", "b c d e"}, {"b", "f", "c d e f"}, {"c", "g", "d e f g"}, {"d", "h", "e f g h"},
	} {
		n.turn(step.next)
		require.NoError(t, nodes[step.leaves].cfg.Store.Expire([]pb.BatchID{b.ID}, 0))
		nodes[step.joins] = n.open(step.joins)
		n.takeOver(nodes[step.joins])
		require.Equal(t, b.kept(step.leaves), stored(t, nodes[step.joins], b))
	}
	requireRetrieves(t, n.open("full node"), b)
}

func TestADutyThatLeavesAndComesBackIsStored(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	n.turn("a b c")
	name := n.names[0] // Among equals, the first inherits.
	for _, other := range append([]string{"d"}, n.names[1:]...) {
		n.holder(other, b, true)
	}
	taker := n.open(name)
	n.awaited = sync.OnceFunc(func() { n.turn("a b c d") })
	n.takeOver(taker)
	n.turn("a b c")
	n.takeOver(taker)

	placed, err := taker.holders.of(0)
	require.NoError(t, err)
	require.Len(t, placed.heldBy([]byte(name)), 2)
	require.ElementsMatch(t, b.kept(name, "d"), stored(t, taker, b))
}

func TestAPollCountsOnlyAHandoverInThisEpoch(t *testing.T) {
	n := newNetwork(t, "a b c d")
	n.turn("a b c d e")
	h := n.open(n.names[0])
	h.doneIn.Store(new(uint64(1)))
	n.script(n.names[1], says(pb.Reply{Status: pb.Status{Epoch: 1, HandedOver: true}}))
	n.script(n.names[2], says(pb.Reply{Status: pb.Status{HandedOver: true}}))
	n.open(n.names[3]).doneIn.Store(new(uint64(0)))
	n.script(n.names[4], hangsUp)
	s := h.takePoll(inTime(t), n.Tip().Epoch)
	require.Equal(t, []bool{true, true, false, false, false}, s.handedOver)
	require.False(t, s.complete(1))
}
