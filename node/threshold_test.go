package node

import (
	"strings"
	"testing"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
)

func TestThresholdOfStakeToWarnOfAHolder(t *testing.T) {
	// Without the first, the others hold exactly 2/3. Without the second, they hold one unit more.
	chain, err := chainstate.New(blockstest.New(100, 99, 99, 2).Genesis)
	require.NoError(t, err)
	var logged strings.Builder
	warnOfLargeHolders((*blocks.Chain)(chain), log.NewTMLogger(&logged))
	require.Equal(t, 1, strings.Count(logged.String(), "back up its data folder"))
	require.Contains(t, logged.String(), chain.Address(0).String())
}
