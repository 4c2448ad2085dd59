package probe

import (
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/app/noop"
	"github.com/eavid/eavid/networks/internal/bench/measure"
)

func execute(t *testing.T, app *App, height int64, age time.Duration, sequences ...uint32) {
	txs := [][]byte{[]byte("from another client")}
	for _, sequence := range sequences {
		tx := make([]byte, measure.StampBytes)
		measure.Stamp{Sender: 1, Sequence: sequence, DueNanos: time.Now().Add(-age).UnixNano()}.Put(tx)
		txs = append(txs, tx)
	}
	_, err := app.FinalizeBlock(t.Context(), &abci.RequestFinalizeBlock{Height: height, Txs: txs})
	require.NoError(t, err)
	_, err = app.Commit(t.Context(), &abci.RequestCommit{})
	require.NoError(t, err)
}

func TestProbe(t *testing.T) {
	dir := t.TempDir()
	app, err := Wrap(noop.New(), filepath.Join(dir, "record"))
	require.NoError(t, err)
	server := httptest.NewServer(app.Handler(filepath.Join(dir, "node0")))
	defer server.Close()
	client := Client(server.Listener.Addr().String())

	execute(t, app, 1, 0, 0, 1)
	_, err = client.Begin(t.Context())
	require.NoError(t, err)
	execute(t, app, 2, time.Hour, 1, 3, 3)
	status, err := client.End(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 3, status.Txs, "copies count once")

	record, err := client.Record(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 1, record.Sender(1).Missing(4))
	require.EqualValues(t, 1, record.Latency.Count(), "the warm-up is left out")
	require.InEpsilon(t, 1, record.Latency.Quantile(0.5).Hours(), 0.02)
	for _, name := range []string{"node0.cpu.pprof", "node0.heap.pprof"} {
		info, err := os.Stat(filepath.Join(dir, name))
		require.NoError(t, err)
		require.Positive(t, info.Size())
	}

	require.NoError(t, app.Freeze())
	app, err = Wrap(noop.New(), filepath.Join(dir, "record"))
	require.NoError(t, err)
	require.Equal(t, *record, app.record)
	info, err := app.Info(t.Context(), &abci.RequestInfo{})
	require.NoError(t, err)
	require.EqualValues(t, 2, info.LastBlockHeight)
}
