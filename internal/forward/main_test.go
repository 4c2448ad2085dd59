package forward

import (
	"context"
	"crypto/ed25519"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/mempool"
	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
)

func TestMain(m *testing.M) {
	// It outlives its database by a second.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

// executor has executed the ledger's one block.
type executor struct{}

func (executor) Height() int64 { return 1 }

func (executor) AwaitCommitted(ctx context.Context, height int64) error {
	if height > 1 {
		<-ctx.Done()
	}
	return ctx.Err()
}

// node is a full node with four validators, which a test plays.
type node struct {
	*Forwarder
	t          *testing.T
	validators *blockstest.Validators
	// judge returns a validator's verdicts. Validators are numbered in the order of their first request.
	judge func(validator int, txs []string) []byte

	mu     sync.Mutex
	called []int
	offers [4][]string // By validator: the transactions of each request.
}

func openEndpoint(t *testing.T, member int, answer func(context.Context, *pb.Request) (*pb.Reply, error)) (*transport.Endpoint, string) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	endpoint, err := transport.OpenEndpoint(transport.EndpointConfig{
		Key: blockstest.NodeKey(member), Listener: listener, Logger: slog.New(slog.DiscardHandler),
		Requests: &transport.RequestConfig{
			MaxRequestBytes: 1000, MaxReplyBytes: 1000, Answer: answer, IsValidator: func(ed25519.PublicKey) bool { return true },
		},
	})
	require.NoError(t, err)
	t.Cleanup(endpoint.Close)
	return endpoint, listener.Addr().String()
}

func newNode(t *testing.T) *node {
	n := &node{t: t, validators: blockstest.New(1, 1, 1, 1)}
	d := disktest.New().Disk
	chain, err := blocks.New(n.validators.Genesis)
	require.NoError(t, err)
	effect, err := chain.Apply(nil)
	require.NoError(t, err)
	for member := range 4 {
		identity := n.validators.Identity(member, 1)
		_, identity.Address = openEndpoint(t, member, func(_ context.Context, request *pb.Request) (*pb.Reply, error) { return n.answer(member, request) })
		effect.Chain.State().Ordering.Lanes[member].Identity = &identity
	}
	l, err := ledger.Open(d, "/ledger")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, l.Close()) })
	require.NoError(t, l.Append(effect.Seal(&abci.RequestFinalizeBlock{Height: 1, Time: time.Unix(1, 0)})))

	// A batch is three short transactions, and the app refuses those that begin with "bad".
	pool, err := mempool.Open(mempool.Config{
		Disk: d, Dir: "/journal", MaxTxBytes: 20, MaxTxs: 8, MaxBytes: 1000, BatchBytes: 1 + 3*32, BatchDelay: time.Hour,
		Succeeded: func(key payload.Key) bool { return key == payload.KeyOf([]byte("executed")) },
		CheckTx: func(_ context.Context, request *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
			if strings.HasPrefix(string(request.Tx), "bad") {
				return &abci.ResponseCheckTx{Code: 1}, nil
			}
			return &abci.ResponseCheckTx{}, nil
		},
	})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	endpoint, _ := openEndpoint(t, 4, nil)
	n.Forwarder = New(Config{Ledger: l, Mempool: pool, Executor: executor{}, Address: []byte("full node"), Client: endpoint.Client, Logger: log.NewNopLogger()})
	return n
}

func (n *node) answer(member int, request *pb.Request) (*pb.Reply, error) {
	reply := &pb.Reply{Status: pb.Status{ExecutedHeight: 1}}
	if request.Forward == nil {
		return reply, nil
	}
	var txs []string
	err := payload.Each(request.Forward.Payload, func(tx []byte) error {
		txs = append(txs, string(tx))
		return nil
	})
	n.mu.Lock()
	defer n.mu.Unlock()
	if !slices.Contains(n.called, member) {
		n.called = append(n.called, member)
	}
	validator := slices.Index(n.called, member)
	n.offers[validator] = append(n.offers[validator], strings.Join(txs, " "))
	reply.Taken = n.judge(validator, txs)
	return reply, err
}

// start runs something until the test ends.
func (n *node) start(run func(context.Context) error) {
	result := make(chan error, 1)
	go func() { result <- run(n.t.Context()) }()
	n.t.Cleanup(func() { require.NoError(n.t, <-result) })
}

// forward runs the node with the batches "a b c" and "d e f".
func (n *node) forward(judge func(validator int, txs []string) []byte) {
	n.judge = judge
	n.cfg.Mempool.SetForwarding(true)
	for tx := range strings.FieldsSeq("a b c d e f") {
		_, _, err := n.cfg.Mempool.Add(n.t.Context(), []byte(tx))
		require.NoError(n.t, err)
	}
	n.start(n.cfg.Mempool.Run)
	n.start(n.Run)
}

func (n *node) execute(txs ...string) {
	var keys []payload.Key
	for _, tx := range txs {
		keys = append(keys, payload.KeyOf([]byte(tx)))
	}
	require.NoError(n.t, n.cfg.Mempool.Commit(1, slices.Values(keys), func() error { return nil }))
}

func (n *node) offered() [4][]string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.offers
}

func (n *node) await(condition func() bool) {
	n.t.Helper()
	require.Eventually(n.t, condition, time.Minute, 2*time.Millisecond)
}

// verdicts takes all transactions but some.
func verdicts(txs []string, refuse ...string) (all []byte) {
	for _, tx := range txs {
		if all = append(all, taken); slices.Contains(refuse, tx) {
			all[len(all)-1] = refused
		}
	}
	return all
}
