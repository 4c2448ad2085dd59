package keeper

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/pb"
)

func TestMain(m *testing.M) {
	// It outlives its database by a second.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

var testPayload = bytes.Repeat([]byte("payload "), 50)

// network is a chain of validators with equal stake, known by name. Its nodes share one ledger.
type network struct {
	t         *testing.T
	ledger    *ledger.Ledger
	names     []string // By member.
	listeners map[string]net.Listener
}

func addressOf(name string) []byte {
	return cmted25519.GenPrivKeyFromSecret([]byte(name)).PubKey().Address()
}

func nodeKeyOf(name string) ed25519.PrivateKey {
	seed := pb.Sum("node key", []byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

func openLedger(t *testing.T) *ledger.Ledger {
	l, err := ledger.Open(disktest.New().Disk, "/ledger")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, l.Close()) })
	return l
}

func newNetwork(t *testing.T, names string) *network {
	n := &network{t: t, ledger: openLedger(t), listeners: map[string]net.Listener{}}
	genesis := blockstest.New().Genesis
	genesis.Members = n.elect(names)
	chain, err := blocks.New(genesis)
	require.NoError(t, err)
	require.NoError(t, n.ledger.Init(&pb.Genesis{}, chain))
	n.decide(nil)
	return n
}

func (n *network) elect(names string) (members []pb.Committee_Member) {
	n.names = strings.Fields(names)
	slices.SortFunc(n.names, func(a, b string) int { return bytes.Compare(addressOf(a), addressOf(b)) })
	for _, name := range n.names {
		members = append(members, pb.Committee_Member{PubKey: blockstest.Update(name, 1).PubKey, Stake: 1})
	}
	return members
}

// turn ends the epoch.
func (n *network) turn(names string) { n.decide(n.elect(names)) }

// decide appends a block, after which every member has announced itself.
func (n *network) decide(successors []pb.Committee_Member, batches ...pb.Batch) {
	state := *n.ledger.Chain().State()
	state.Info.Successors = successors
	chain, err := blocks.Load(state)
	require.NoError(n.t, err)
	effect, err := chain.Apply(nil)
	require.NoError(n.t, err)
	for member, name := range n.names {
		identity := blocks.NewIdentity(blockstest.ChainID, addressOf(name), nodeKeyOf(name), n.listener(name).Addr().String(), pb.Hash{})
		effect.Chain.State().Ordering.Lanes[member].Identity = &identity
	}
	effect.Batches = batches
	require.NoError(n.t, n.ledger.Append(effect.Seal(&abci.RequestFinalizeBlock{Height: chain.Height() + 1, Time: time.Unix(1, 0).UTC()})))
}

func (n *network) listener(name string) net.Listener {
	if n.listeners[name] == nil {
		listener, err := new(net.ListenConfig).Listen(n.t.Context(), "tcp", "127.0.0.1:0")
		require.NoError(n.t, err)
		n.t.Cleanup(func() { _ = listener.Close() })
		n.listeners[name] = listener
	}
	return n.listeners[name]
}

// executor is never behind the ledger.
type executor struct {
	*ledger.Ledger
	awaited func()
}

func (e *executor) AwaitCommitted(context.Context, int64) error {
	if e.awaited != nil {
		e.awaited()
	}
	return nil
}

// open returns a node that answers requests, and runs no engine.
func (n *network) open(name string) *Keeper { return n.openOn(n.ledger, name) }

func (n *network) openOn(l *ledger.Ledger, name string) *Keeper {
	k, err := Open(Config{
		Ledger: l, Executor: &executor{Ledger: l}, Disk: disktest.New().Disk, Dir: "/fragments", Address: addressOf(name),
		Endpoint:         transport.EndpointConfig{Key: nodeKeyOf(name), Listener: n.listener(name)},
		GuestConnections: 8, GuestBytesPerSecond: 1 << 30, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(n.t, err)
	n.t.Cleanup(func() { require.NoError(n.t, k.Close()) })
	k.term.Store(&term{epoch: l.Chain().Epoch()})
	return k
}

type answer = func(context.Context, *pb.Request) (*pb.Reply, error)

// script has a function answer in the place of a node.
func (n *network) script(name string, answer answer) {
	state := n.ledger.Chain().State()
	endpoint, err := transport.OpenEndpoint(transport.EndpointConfig{
		Key: nodeKeyOf(name), Listener: n.listener(name), Logger: slog.New(slog.DiscardHandler),
		Network:  pb.Sum("eavid chain", []byte(state.Info.ChainID), pb.Encode(&state.Params)),
		Requests: &transport.RequestConfig{MaxRequestBytes: requestOverheadBytes, IsValidator: func(ed25519.PublicKey) bool { return true }, Answer: answer},
	})
	require.NoError(n.t, err)
	n.t.Cleanup(endpoint.Close)
}

func says(reply pb.Reply) answer {
	return func(context.Context, *pb.Request) (*pb.Reply, error) { return &reply, nil }
}

func hangsUp(context.Context, *pb.Request) (*pb.Reply, error) { return nil, errors.New("out of order") }

// ordered is a batch with the pairs of its committee, by name.
type ordered struct {
	pb.Batch
	pairs map[string][2]*pb.Run
}

func (n *network) order() ordered {
	encoding, err := n.ledger.Chain().Committee().Code().Encode(testPayload)
	require.NoError(n.t, err)
	return n.orderAny(encoding.Commitment(), func(r codec.Range) codec.Run {
		run, err := encoding.Run(r)
		require.NoError(n.t, err)
		return run
	})
}

func (n *network) orderAny(commitment codec.Commitment, run func(codec.Range) codec.Run) ordered {
	chain := n.ledger.Chain()
	b := ordered{pb.NewBatch(pb.BatchID{Generation: uint64(chain.Height())}, chain.Epoch(), commitment), map[string][2]*pb.Run{}}
	for member, name := range n.names {
		b.pairs[name] = [2]*pb.Run{pb.NewRun(run(chain.Committee().Kept(member))), pb.NewRun(run(chain.Committee().Spare(member)))}
	}
	n.decide(nil, b.Batch)
	return b
}

// holder opens a node that has its pair of a batch, or only the kept half.
func (n *network) holder(name string, b ordered, pruned bool) *Keeper {
	k, pair := n.open(name), b.pairs[name]
	require.NoError(n.t, k.store.Apply([]protocol.Write{{Batch: b.Batch, Kept: pair[0], Spare: pair[1], Vouch: true, Prune: pruned}}))
	return k
}

func (b ordered) kept(names ...string) (runs []pb.Run) {
	for _, name := range names {
		runs = append(runs, *b.pairs[name][0])
	}
	return runs
}

func stored(t *testing.T, k *Keeper, b ordered) []pb.Run {
	runs, err := k.Fragments(b.Batch)
	require.NoError(t, err)
	return runs
}

// inTime ends a wait that would otherwise last for ever.
func inTime(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}
