package keeper

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dev/forge"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

// inTurn returns the validators in the order in which a node would ask them now.
func (n *network) inTurn(k *Keeper, b ordered) (names []string) {
	seats, err := k.seating.of(b.Epoch)
	require.NoError(n.t, err)
	lanes := n.ledger.Chain().State().Ordering.Lanes
	for _, src := range k.sources(seats, b.Batch) {
		names = append(names, n.names[slices.IndexFunc(lanes, func(lane pb.Lane) bool { return k.holders.of(peerOf(lane)) == src.contact })])
	}
	return names
}

func requireRetrieves(t *testing.T, k *Keeper, b ordered) {
	t.Helper()
	payload, err := k.Retrieve(inTime(t), b.Batch)
	require.NoError(t, err)
	require.Equal(t, testPayload, payload)
}

func TestAFaultyHolderIsPassedOverAndThenAskedLast(t *testing.T) {
	changed := func(change func(*pb.Run)) func(pb.Run) answer {
		return func(run pb.Run) answer {
			change(&run)
			return says(pb.Reply{Runs: []pb.Run{run}})
		}
	}
	for name, fault := range map[string]func(own pb.Run) answer{
		"wrong data":   changed(func(run *pb.Run) { run.Data = make([]byte, len(run.Data)) }),
		"no proof":     changed(func(run *pb.Run) { run.Proof = nil }),
		"no such half": changed(func(run *pb.Run) { run.Start = 1 << 31 }),
		"hangs up":     func(pb.Run) answer { return hangsUp },
		"silent": func(pb.Run) answer {
			return func(ctx context.Context, _ *pb.Request) (*pb.Reply, error) {
				<-ctx.Done()
				return nil, ctx.Err()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, "a b c d")
			b, k := n.order(), n.open("full node")
			names := n.inTurn(k, b)
			n.script(names[0], fault(b.kept(names[0])[0]))
			for _, name := range names[1:] {
				n.script(name, says(pb.Reply{Runs: b.kept(name)}))
			}
			requireRetrieves(t, k, b)
			require.Empty(t, stored(t, k, b))
			seats, err := k.seating.of(0)
			require.NoError(t, err)
			lane := seats.Record.Lanes[slices.Index(n.names, names[0])]
			require.True(t, k.holders.of(peerOf(lane)).suspected())
			require.True(t, k.sources(seats, b.Batch)[3].suspected())
		})
	}
}

func TestSparesMakeUpForMissingHolders(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	n.holder("a", b, false)
	n.holder("b", b, true)
	n.open("c")
	n.script("d", says(pb.Reply{Runs: b.kept("b", "b")}))
	requireRetrieves(t, n.open("full node"), b)
}

func TestExpiredIsBelievedOnlyFromOverAThird(t *testing.T) {
	n := newNetwork(t, "a b c")
	b, k := n.order(), n.open("full node")
	n.script("a", says(pb.Reply{Expired: true}))
	second := n.open("b")
	ctx, giveUp := context.WithCancel(inTime(t))
	defer giveUp()
	var rounds atomic.Int64
	n.script("c", func(context.Context, *pb.Request) (*pb.Reply, error) {
		if rounds.Add(1) == 4 {
			giveUp()
		}
		return &pb.Reply{}, nil
	})
	_, err := k.Retrieve(ctx, b.Batch)
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorContains(t, err, "lacks 3 fragments")

	require.NoError(t, second.Expire([]*pb.Entry{{Batches: []pb.Batch{b.Batch}}}))
	_, err = k.Retrieve(inTime(t), b.Batch)
	require.ErrorIs(t, err, protocol.ErrExpired)
}

func TestAValidatorThatHasLeftIsStillAsked(t *testing.T) {
	n := newNetwork(t, "a b c d")
	b := n.order()
	n.turn("a b c e")
	for _, name := range []string{"a", "b", "d"} {
		n.holder(name, b, true)
	}
	n.script("c", hangsUp)
	heir := n.open("e")
	requireRetrieves(t, heir, b)
	require.Equal(t, b.kept("d"), stored(t, heir, b))
}

func TestTheHeirOfAnInvalidBatchKeepsEvidence(t *testing.T) {
	n := newNetwork(t, "a b c d")
	forged := forge.NonCodeword(n.ledger.Chain().Committee().Code(), testPayload, 0)
	b := n.orderAny(forged.Commitment, forged.Run)
	n.turn("a b c e")
	holders := []*Keeper{n.holder("a", b, true), n.holder("b", b, true), n.holder("c", b, true)}
	n.script("d", hangsUp)
	heir := n.open("e")
	complete, err := heir.takeHandover(inTime(t), n.ledger.Chain(), nil)
	require.NoError(t, err)
	require.True(t, complete)
	require.ElementsMatch(t, b.kept("a", "b", "c"), stored(t, heir, b))

	for _, k := range holders {
		require.NoError(t, k.store.Apply([]protocol.Write{{Batch: b.Batch, Delete: true}}))
	}
	_, err = n.open("full node").Retrieve(inTime(t), b.Batch)
	require.ErrorIs(t, err, codec.ErrInvalid)
}
