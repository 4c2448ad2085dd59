package e2e

import (
	"context"
	"encoding/json"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/gorilla/websocket"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/networks/internal/testnet"
)

// socket is a websocket that reads only when the test does.
type socket struct {
	*chain
	conn *websocket.Conn
}

func (c *chain) dial() *socket {
	conn, response, err := websocket.DefaultDialer.DialContext(c.ctx, "ws://"+c.Address(0, testnet.PortRPC)+"/websocket", nil)
	require.NoError(c.t, err)
	require.NoError(c.t, response.Body.Close())
	context.AfterFunc(c.ctx, func() { _ = conn.Close() })
	return &socket{chain: c, conn: conn}
}

func (s *socket) write(method string, params map[string]any) {
	request, err := rpctypes.MapToRequest(rpctypes.JSONRPCIntID(1), method, params)
	require.NoError(s.t, err)
	require.NoError(s.t, s.conn.WriteJSON(request))
}

func (s *socket) read(result any) error {
	_, message, err := s.conn.ReadMessage()
	if err != nil {
		return err
	}
	return decodeAnswer(message, result)
}

func decodeAnswer(message []byte, result any) error {
	var response rpctypes.RPCResponse
	if err := json.Unmarshal(message, &response); err != nil {
		return err
	}
	if response.Error != nil {
		return response.Error
	}
	return cmtjson.Unmarshal(response.Result, result)
}

// Call makes the socket a JSON-RPC caller like CometBFT's others.
func (s *socket) Call(_ context.Context, method string, params map[string]any, result any) (any, error) {
	s.write(method, params)
	return result, s.read(result)
}

func (s *socket) subscribe(query string) *socket {
	_, err := s.Call(s.ctx, "subscribe", map[string]any{"query": query}, &struct{}{})
	require.NoError(s.t, err)
	return s
}
