package rpc

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"

	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
)

// maxShortcutBytes bounds what a request's header alone can make the node allocate.
const maxShortcutBytes = 64 << 10

// shortcut answers a plain POST of broadcast_tx_sync or _async as CometBFT's server would, which
// parses each request seven times. Anything else goes on to next.
func (s *Service) shortcut(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost || r.URL.Path != "/" || r.ContentLength < 1 || r.ContentLength > maxShortcutBytes {
			next.ServeHTTP(w, r)
			return
		}
		body := make([]byte, r.ContentLength)
		n, err := io.ReadFull(r.Body, body)
		call, ok := parseBroadcast(body)
		if err != nil || !ok {
			r.Body = io.NopCloser(bytes.NewReader(body[:n]))
			next.ServeHTTP(w, r)
			return
		}
		result, err := s.broadcast(&rpctypes.Context{HTTPReq: r}, call.tx, call.durable)
		var response rpctypes.RPCResponse
		if err != nil {
			response = rpctypes.RPCInternalError(call.request.ID, err)
		} else {
			response = rpctypes.NewRPCSuccessResponse(call.request.ID, result)
		}
		if err := rpcserver.WriteRPCResponseHTTP(w, response); err != nil {
			s.Env.Logger.Debug("writing a response", "err", err)
		}
	})
}

type broadcastCall struct {
	request rpctypes.RPCRequest // Only for its ID, whose type has no exported name.
	tx      []byte
	durable bool
}

func parseBroadcast(body []byte) (call broadcastCall, ok bool) {
	var request struct {
		JSONRPC, Method string
		ID              any
		Params          struct{ Tx json.RawMessage }
	}
	if !bytes.Contains(body, []byte(`"broadcast_tx_`)) || json.Unmarshal(body, &request) != nil {
		return call, false
	}
	switch id := request.ID.(type) {
	case string:
		call.request.ID = rpctypes.JSONRPCStringID(id)
	case float64:
		call.request.ID = rpctypes.JSONRPCIntID(int(id))
	default:
		return call, false
	}
	call.durable = request.Method == "broadcast_tx_sync"
	text := request.Params.Tx
	if !call.durable && request.Method != "broadcast_tx_async" || len(text) < 2 || text[0] != '"' {
		return call, false
	}
	var err error
	call.tx, err = base64.StdEncoding.AppendDecode(nil, text[1:len(text)-1]) // It refuses an escape.
	return call, err == nil
}
