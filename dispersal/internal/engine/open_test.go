package engine

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/protocol"
)

func TestALinkQueuesNoMoreThanAWindowOfBatches(t *testing.T) {
	committee, err := codec.NewCommittee([]int64{1, 1, 1, 1})
	require.NoError(t, err)
	cfg := &protocol.Config{Committee: committee, Params: protocol.Params{MaxPayloadBytes: 1, WindowBatches: 64, WindowBytes: math.MaxInt64}}
	require.Equal(t, 65*cfg.MaxFrameBytes(), dispersalQueueBytes(cfg))
}
