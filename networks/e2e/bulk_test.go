package e2e

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/app/kvstore"
	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

func (c *chain) results(index int, txs ...[]byte) []client.Result {
	var results []client.Result
	for result, err := range client.Submit(c.ctx, c.Address(index, testnet.PortGRPC), slices.Values(txs)) {
		require.NoError(c.t, err)
		results = append(results, result)
	}
	require.Len(c.t, results, len(txs))
	return results
}

// submit sends transactions in bulk, all of which must be accepted.
func (c *chain) submit(index int, txs ...[]byte) {
	for _, result := range c.results(index, txs...) {
		require.Equal(c.t, client.Accepted, result.Status, result.Log)
	}
}

func TestBulkGivesAResultForEachTransaction(t *testing.T) {
	c := startChain(t, powers(1))
	largest := randomTx("k", 4<<20-2)
	txs := [][]byte{[]byte("a=1"), nil, []byte("malformed"), []byte("a=1"), randomTx("k", 4<<20-1), largest, make([]byte, 20<<20), []byte("b=2")}
	results := c.results(0, txs...)
	for i, want := range []client.Status{
		client.Accepted, client.Invalid, client.Rejected, client.Duplicate, client.Invalid, client.Accepted, client.Invalid, client.Accepted,
	} {
		require.Equal(t, want, results[i].Status, "transaction %d: %s", i, results[i].Log)
		require.True(t, bytes.Equal(txs[i], results[i].Tx))
	}
	require.Equal(t, kvstore.CodeMalformed, results[2].Code)
	require.Contains(t, results[4].Log, "Max size is 4194304, but got 4194305")

	c.kill(0) // Accepted means on disk.
	c.start(0)
	c.awaitExecuted(3)
	c.requireOneHistory([]types.Tx{txs[0], largest, txs[7]})
}

func TestBulkWaitsForRoomInTheMempool(t *testing.T) {
	c := startChain(t, powers(1), configured(func(_ int, cfg *node.Config) { cfg.CometBFT.Mempool.Size = 10 }))
	var txs []types.Tx
	for range 100 {
		txs = append(txs, randomTx("k", 50))
	}
	c.submit(0, types.Txs(txs).ToSliceOfBytes()...)
	c.awaitExecuted(len(txs))
	c.requireOneHistory(txs)
}

func TestProgressOfATransaction(t *testing.T) {
	app := newGatedApp(t)
	c := newChain(t, powers(1, 1), func(s *testnet.Spec) { s.Params.MaxBacklogBytes = 1 })
	other := newGatedApp(t)
	c.startWith(0, "grpc", app)
	c.startWith(1, "grpc", other)
	c.start()
	reaches := func(tx types.Tx, stage client.Stage) {
		t.Helper()
		c.await(string(stage), func(i int, _ *client.DAStatus) bool {
			status, err := c.Clients[0].TxStatus(c.ctx, tx.Hash())
			require.NoError(t, err)
			return i != 0 || status.Stage == stage
		})
	}
	first, second, third := types.Tx("a=1"), types.Tx("b=2"), types.Tx("c=3")
	reaches(first, client.StageUnknown)
	c.submit(0, first)
	reaches(first, client.StageOrdered) // The app holds it there,
	c.submit(0, second)
	reaches(second, client.StageDispersed) // back-pressure holds this one,
	c.kill(1)
	c.submit(0, third)
	reaches(third, client.StageAccepted) // and this one lacks a Done.

	app.open()
	status, err := c.Clients[0].WaitTx(c.ctx, first.Hash())
	require.NoError(t, err)
	require.Equal(t, client.StageExecuted, status.Stage)
}

// liar returns a client whose node's answers have a piece replaced.
func (c *chain) liar(index int, old, changed string) *client.Client {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: c.Address(index, testnet.PortRPC)})
	proxy.ModifyResponse = func(response *http.Response) error {
		body, err := io.ReadAll(response.Body)
		response.Body = io.NopCloser(bytes.NewReader(bytes.ReplaceAll(body, []byte(old), []byte(changed))))
		response.Header.Del("Content-Length")
		return err
	}
	server := httptest.NewServer(proxy)
	c.t.Cleanup(server.Close)
	rpc, err := client.New(server.URL)
	require.NoError(c.t, err)
	return rpc
}

func TestABatchIsRebuiltWithoutTrustingAnyValidator(t *testing.T) {
	c := startChain(t)
	tx := randomTx("k", 10_000)
	height := c.commit(0, tx)
	c.awaitExecuted(1)
	c.awaitPruned()
	c.await("a checkpoint", func(_ int, s *client.DAStatus) bool { return s.CheckpointHeight > height+2 })
	verifier := c.lightClient()
	trusted := func(height int64) *types.Header {
		block, err := verifier.VerifyLightBlockAtHeight(c.ctx, height, time.Now())
		require.NoError(t, err)
		return block.Header
	}

	t.Log("the light client's header proves which roots a block orders")
	for h := range height { // With no votes, with no batches, and with one.
		block, err := c.Clients[1].BlockBatches(c.ctx, h+1)
		require.NoError(t, err)
		require.NoError(t, block.Verify(trusted(h+2)))
	}
	block, err := c.Clients[1].BlockBatches(c.ctx, height)
	require.NoError(t, err)
	require.Len(t, block.Batches, 1)
	root := block.Batches[0].Root
	require.ErrorIs(t, (&client.Block{Height: height}).Verify(trusted(height+1)), client.ErrUnproven)
	forged, err := c.liar(1, root.String(), string(bytes.Repeat([]byte("0"), 64))).BlockBatches(c.ctx, height)
	require.NoError(t, err)
	require.ErrorIs(t, forged.Verify(trusted(height+1)), client.ErrUnproven)

	t.Log("three truthful validators of four rebuild it, and two do not")
	liar := c.liar(0, `"data":"`, `"data":"AAAA`)
	payload, err := client.Rebuild(c.ctx, root, liar, c.Clients[1], c.Clients[2], c.Clients[3])
	require.NoError(t, err)
	txs, err := client.SplitPayload(payload)
	require.NoError(t, err)
	require.Equal(t, [][]byte{tx}, txs)
	_, err = client.Rebuild(c.ctx, root, liar, c.liar(1, `"k":3`, `"k":2`), c.Clients[2], c.Clients[3], c.Clients[3])
	require.ErrorIs(t, err, codec.ErrTooFew)
	require.ErrorIs(t, err, client.ErrUnproven)

	t.Log("one node's copy of the payload is checked against the root")
	whole, err := c.Clients[2].BatchPayload(c.ctx, root)
	require.NoError(t, err)
	require.NoError(t, whole.Verify(root))
	whole.Payload[100]++
	require.ErrorIs(t, whole.Verify(root), client.ErrUnproven)

	t.Log("the checkpoint proves the app's hash up to a signed header")
	checkpoint, err := c.Clients[3].Checkpoint(c.ctx)
	require.NoError(t, err)
	header := trusted(checkpoint.SignedHeader.Height)
	require.NoError(t, checkpoint.Verify(header))
	info, err := c.Clients[0].ABCIInfo(c.ctx)
	require.NoError(t, err)
	require.EqualValues(t, info.Response.LastBlockAppHash, checkpoint.AppHash)
	require.ErrorIs(t, checkpoint.Verify(trusted(header.Height-1)), client.ErrUnproven)
	checkpoint.AppHash[0]++
	require.ErrorIs(t, checkpoint.Verify(header), client.ErrUnproven)
}
