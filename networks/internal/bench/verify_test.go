package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/bench/load"
	"github.com/eavid/eavid/networks/internal/bench/measure"
	"github.com/eavid/eavid/networks/internal/bench/probe"
)

// answering returns a client of a node that gives the same result to every call.
func answering(t *testing.T, result string) *client.Client {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct{ ID int }
		_ = json.NewDecoder(r.Body).Decode(&request) // The client refuses a wrong id.
		_, _ = fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%d,"result":%s}`, request.ID, result)
	}))
	t.Cleanup(server.Close)
	rpc, err := client.New(server.URL)
	require.NoError(t, err)
	return rpc
}

type hashApp struct {
	abci.BaseApplication
	hash string
}

func (a hashApp) FinalizeBlock(context.Context, *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return &abci.ResponseFinalizeBlock{AppHash: []byte(a.hash)}, nil
}

// executed returns a validator with a real probe, whose app has had some blocks of sequence numbers.
func executed(t *testing.T, appHash string, blocks ...[]uint32) *member {
	app, err := probe.Wrap(hashApp{hash: appHash}, filepath.Join(t.TempDir(), "record"))
	require.NoError(t, err)
	for i, block := range blocks {
		request := &abci.RequestFinalizeBlock{Height: int64(i + 1)}
		for _, sequence := range block {
			tx := make([]byte, measure.StampBytes)
			measure.Stamp{Sequence: sequence}.Put(tx)
			request.Txs = append(request.Txs, tx)
		}
		_, err = app.FinalizeBlock(t.Context(), request)
		require.NoError(t, err)
		_, err = app.Commit(t.Context(), &abci.RequestCommit{})
		require.NoError(t, err)
	}
	server := httptest.NewServer(app.Handler(""))
	t.Cleanup(server.Close)
	return &member{probe: probe.Client(server.Listener.Addr().String()), rpc: answering(t, `{"total":"0"}`)}
}

func drain(t *testing.T, check func(context.Context) (int64, error)) error {
	p := &pacer{load: &load.Load{}, interval: time.Millisecond, step: func(context.Context) error { return nil }, progress: io.Discard}
	return p.drain(t.Context(), 10*time.Millisecond, check)
}

func TestRunFailsUnlessAllExecutedTheSame(t *testing.T) {
	check := func(members ...*member) error {
		o := &observed{senders: []load.Sender{{Accepted: 3}}}
		return drain(t, func(ctx context.Context) (int64, error) { return o.collect(ctx, members) })
	}
	correct := executed(t, "a", []uint32{0}, []uint32{1, 2})
	require.NoError(t, check(correct, executed(t, "a", []uint32{0}, []uint32{1, 2}, nil)))

	require.EqualError(t, check(correct, executed(t, "b", []uint32{0}, []uint32{1, 2})),
		"the app hashes of node0 and node1 differ at height 1")
	require.EqualError(t, check(correct, executed(t, "a", []uint32{0}, []uint32{2, 1})),
		"the app hashes of node0 and node1 differ at height 2", "an app with no state hides no reordering")

	require.ErrorContains(t, check(correct, executed(t, "a", []uint32{0})), "accepted transactions are missing: node1 lacks 2")
	lossy := executed(t, "a", []uint32{0, 0, 2, 3})
	require.ErrorContains(t, check(lossy, lossy), "missing: node0 lacks 1", "neither a copy nor an unanswered one makes up for it")
	require.ErrorIs(t, check(correct, executed(t, "a", []uint32{0}, []uint32{1, 2}, []uint32{3})), errBusy)
}

func TestExternalRunFailsUnlessAllExecutedTheSame(t *testing.T) {
	node := func(txs int, appHash string) *client.Client {
		return answering(t, fmt.Sprintf(`{"executed_height":"7","executed_txs":"%d","app_hash":%q,"header":{}}`, txs, appHash))
	}
	check := func(nodes ...*client.Client) error {
		w := &watcher{nodes: nodes, before: 100}
		require.NoError(t, w.poll(t.Context()))
		return drain(t, func(ctx context.Context) (int64, error) { return w.verify(ctx, 3) })
	}
	require.NoError(t, check(node(103, "YQ=="), node(104, "YQ==")))
	require.ErrorContains(t, check(node(103, "YQ=="), node(102, "YQ==")), "accepted transactions are missing: a node lacks 1")
	require.EqualError(t, check(node(103, "YQ=="), node(103, "Yg==")), "the app hashes of node0 and node1 differ at height 7")
}
