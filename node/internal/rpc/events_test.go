package rpc

import (
	"context"
	"testing"

	abcitypes "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/abci"
)

// The routes are tested against real nodes, in networks/e2e.

func TestALaggingSubscriberIsDroppedAndNoBlockIsTooLargeForOneThatKeepsUp(t *testing.T) {
	var events Events
	keeping, err := events.add(t.Context(), "a", "q")
	require.NoError(t, err)
	lagging, err := events.add(t.Context(), "b", "q")
	require.NoError(t, err)
	for height, size := range []int64{maxLagBytes / 4, maxLagBytes / 2, 2 * maxLagBytes} {
		require.NoError(t, lagging.ctx.Err())
		events.Publish(abci.Executed{Height: int64(height), Bytes: size, Response: &abcitypes.ResponseFinalizeBlock{}})
		block, err := events.next(keeping)
		require.NoError(t, err)
		require.EqualValues(t, height, block.Height)
	}
	require.ErrorIs(t, context.Cause(lagging.ctx), errLagging)
	require.Empty(t, lagging.queue, "its blocks must be let go")
	clients, _ := events.counts("")
	require.Equal(t, 1, clients)
}
