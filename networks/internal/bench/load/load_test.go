package load

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/networks/internal/bench/measure"
)

const accepted = `{"jsonrpc":"2.0","id":1,"result":{"code":0,"data":""}}`

// serve returns the address of a JSON-RPC server.
func serve(t *testing.T, answer func(tx []byte) string) []string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct{ Params struct{ Tx []byte } }
		if json.NewDecoder(r.Body).Decode(&request) == nil { // The load hangs up when it stops.
			_, _ = io.WriteString(w, answer(request.Params.Tx))
		}
	}))
	t.Cleanup(server.Close)
	return []string{server.Listener.Addr().String()}
}

func TestLateTransactionsKeepTheirTimes(t *testing.T) {
	l := &Load{Config: Config{Rate: 100}, Start: time.Now().Add(-time.Minute), senders: make([]*sender, 2)}
	for id := range l.senders {
		l.senders[id] = &sender{load: l, id: id, random: newRandom()}
	}
	var all []byte
	tx := make([]byte, 4096)
	for sequence := range 3 {
		require.NoError(t, l.senders[1].next(t.Context(), tx))
		stamp, _ := measure.ReadStamp(tx)
		require.EqualValues(t, sequence, stamp.Sequence)
		require.InDelta(t, (2*sequence+1)*1e7, stamp.DueNanos-l.Start.UnixNano(), 10)
		all = append(all, tx...)
	}
	require.GreaterOrEqual(t, l.Counts().Offered, int64(6000), "what is due counts as offered")

	var packed bytes.Buffer
	w, err := flate.NewWriter(&packed, flate.BestCompression)
	require.NoError(t, err)
	_, err = w.Write(all)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	require.Greater(t, packed.Len(), len(all)*99/100)
}

func TestFullMempoolIsAskedAgain(t *testing.T) {
	var calls, taken atomic.Int64
	addresses := serve(t, func(tx []byte) string {
		assert.Len(t, tx, 100)
		if calls.Add(1) <= 5 {
			return `{"error":{"data":"mempool is full: number of txs 5"}}`
		}
		taken.Add(1)
		return accepted
	})
	l := Start(t.Context(), Config{Addresses: addresses, JSONRPC: true, TxBytes: 100, Rate: 1000}, func(err error) { t.Error(err) })
	require.Eventually(t, func() bool { return l.Senders()[0].Accepted >= 2 }, time.Minute, time.Millisecond)
	l.Stop()
	counts := l.Counts()
	require.LessOrEqual(t, counts.Accepted, taken.Load())
	require.LessOrEqual(t, float64(counts.Accepted), 1000*time.Since(l.Start).Seconds()+1)
}

func TestRefusalFailsTheLoad(t *testing.T) {
	failed := make(chan error, connectionsPerNode)
	addresses := serve(t, func([]byte) string { return `{"result":{"code":7,"log":"no signature"}}` })
	l := Start(t.Context(), Config{Addresses: addresses, JSONRPC: true, TxBytes: 100, Rate: 1}, func(err error) { failed <- err })
	defer l.Stop()
	require.ErrorContains(t, <-failed, "no signature")
	require.Zero(t, l.Counts().Accepted)
}
