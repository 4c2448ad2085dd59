package rpc

import (
	"encoding/json"
	"testing"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestTheShortcutReadsACallAsCometBFTDoesOrNotAtAll(t *testing.T) {
	for body, taken := range map[string]bool{
		`{"jsonrpc":"2.0","id":7,"method":"broadcast_tx_sync","params":{"tx":"YT0x"}}`: true,
		` {"params": {"tx" : "/w=="}, "method": "broadcast_tx_async", "id": "a<b"}`:    true,
		`{"id":-1,"method":"broadcast_tx_sync","params":{"tx":""}}`:                    true,
		`{"method":"broadcast_tx_sync","params":{"tx":"YT0x"}}`:                        false,
		`{"id":[],"method":"broadcast_tx_sync","params":{"tx":"YT0x"}}`:                false,
		`{"id":1,"method":"broadcast_tx_commit","params":{"tx":"YT0x"}}`:               false,
		`{"id":"broadcast_tx_sync","method":"check_tx","params":{"tx":"YT0x"}}`:        false,
		`{"id":1,"method":"broadcast_tx_sync","params":["YT0x"]}`:                      false,
		`{"id":1,"method":"broadcast_tx_sync","params":{"tx":"\/w=="}}`:                false,
		`{"id":1,"method":"broadcast_tx_sync","params":{"tx":"a=1"}}`:                  false,
		`{"id":1,"method":"broadcast_tx_sync","params":{"tx":[1]}}`:                    false,
		`{"id":1,"method":"broadcast_tx_sync"}`:                                        false,
		`[{"id":1,"method":"broadcast_tx_sync","params":{"tx":"YT0x"}}]`:               false,
		`{"id":1,"method":"broadcast_tx_sync","params":{"tx":"YT0x"}} trailing`:        false,
	} {
		call, ok := parseBroadcast([]byte(body))
		require.Equal(t, taken, ok, body)
		if !ok {
			continue
		}
		var want rpctypes.RPCRequest
		var params struct {
			Tx types.Tx `json:"tx"`
		}
		require.NoError(t, json.Unmarshal([]byte(body), &want))
		require.NoError(t, cmtjson.Unmarshal(want.Params, &params))
		require.Equal(t, want.ID, call.request.ID)
		require.Equal(t, string(params.Tx), string(call.tx))
		require.Equal(t, want.Method == "broadcast_tx_sync", call.durable)
	}
}
