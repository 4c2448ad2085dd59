package rpc

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/abci"
)

func TestUnreadAnswersAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var budget answerBudget
		answer := func(request *rpctypes.Context, count, size int) error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			for range count {
				settle, err := budget.reserve(ctx, request)
				if err != nil {
					return err
				}
				settle(size)
			}
			return nil
		}
		writing, written := context.WithCancel(t.Context())
		overHTTP, overSocket := &rpctypes.Context{HTTPReq: new(http.Request).WithContext(writing)}, &rpctypes.Context{}
		require.NoError(t, answer(overSocket, 10_000, smallAnswerBytes))
		require.NoError(t, answer(overHTTP, 8, abci.MaxPageBytes))
		require.NoError(t, answer(overSocket, 8, abci.MaxPageBytes))
		require.ErrorContains(t, answer(overHTTP, 1, 0), "256 MiB of answers")

		written()
		require.NoError(t, answer(overSocket, 8, abci.MaxPageBytes))
		require.Error(t, answer(overSocket, 1, 0))
		time.Sleep(socketWriteTimeout) // On the test's own clock.
		require.NoError(t, answer(overSocket, 16, abci.MaxPageBytes))
	})
}
