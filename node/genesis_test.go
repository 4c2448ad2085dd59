package node

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/pb"
)

func TestAStockFileGetsTheDefaultsOfFormat1(t *testing.T) {
	file, err := parseGenesis([]byte(`{"chain_id": "c"}`))
	require.NoError(t, err)
	encoded, err := file.Params.MarshalBinary()
	require.NoError(t, err)
	var params pb.Params
	require.NoError(t, params.Unmarshal(encoded))
	require.Equal(t, pb.Params{
		Mode: pb.ModeLean, MaxBatchBytes: 4195328, LaneWindowBatches: 64, LaneWindowBytes: 33554432,
		MaxBlockPayloadBytes: 33554432, MaxBacklogBytes: 268435456, DuplicateWindowTxs: 1000000, ProcessProposal: true,
		UpdateIntervalHeights: 50, RetainHeights: 0,
	}, params)
}

func TestAFileSurvivesWritingAndReading(t *testing.T) {
	path := filepath.Join(t.TempDir(), "genesis.json")
	const text = "\ufeff{\r\n" + `"chain_id": "c", "app_state": {"own": [1]},
		"eavid": {"dispersal": "echo", "max_backlog_bytes": 7, "duplicate_window_txs": "0", "process_proposal": false}}`
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	want := blocks.DefaultParams()
	want.ProtocolVersion = 1
	want.Dispersal, want.MaxBacklogBytes, want.DuplicateWindowTxs, want.ProcessProposal = dispersal.Echo, 7, 0, false
	for range 2 {
		file, err := ReadGenesis(path)
		require.NoError(t, err)
		require.Equal(t, want, file.Params)
		require.JSONEq(t, `{"own": [1]}`, string(file.Doc.AppState))
		require.NoError(t, file.Write(path))
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for text, cause := range map[string]string{
		`{"chain_id": "c", "eavid": {"dispersl": "echo"}}`:                           `unknown field "dispersl"`,
		`{"chain_id": "c", "eavid": {"dispersal": "fast"}}`:                          `dispersal is "fast"`,
		`{"chain_id": "c", "eavid": {"max_batch_bytes": "4MB"}}`:                     `"4MB" is not a whole number`,
		`{"chain_id": "c", "eavid": {"lane_window_bytes": 0}}`:                       "lane_window_bytes is 0",
		`{"chain_id": "c", "validators": [{"power": "1"}]}`:                          "validator 0 needs a pub_key",
		`{"chain_id": "c", "eavid": {"protocol_version": 3, "a_key_of_its_own": 1}}`: "needs protocol version 3",
		`{"chain_id": "c", "eavid": {"protocol_version": 0}}`:                        "protocol_version is 0",
		`{}`:                  "chain_id",
		"{\n\"chain_id\": c}": "line 2",
	} {
		_, err := parseGenesis([]byte(text))
		require.ErrorContains(t, err, cause, text)
	}
}
