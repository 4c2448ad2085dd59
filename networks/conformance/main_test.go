package conformance

import (
	"flag"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/racelog"
	"github.com/eavid/eavid/networks/internal/testnet"
)

// patience bounds each wait. It is far above what a loaded machine needs.
const patience = 2 * time.Minute

var nodeLogs = flag.Bool("logs", false, "print the logs of the differential test's nodes")

func TestMain(m *testing.M) {
	var err error
	if home := os.Getenv(homeVariable); home == "" {
		err = racelog.Run(m)
	} else {
		err = runNode(home)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func logger(node int) log.Logger {
	if !*nodeLogs {
		return log.NewNopLogger()
	}
	return log.NewFilter(log.NewTMLogger(log.NewSyncWriter(os.Stdout)), log.AllowInfo()).With("node", node)
}

func await(t *testing.T, what string, met func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !met(); <-time.After(20 * time.Millisecond) {
		require.True(t, time.Now().Before(end), "waiting for %s", what)
	}
}

var (
	portsMu  sync.Mutex
	nextPort = 10000 + os.Getpid()%8*200 // Below those of the end-to-end tests.
)

// freePorts returns a base port whose range no other test gets, even while its nodes are down.
func freePorts(t *testing.T, nodes int) int {
	portsMu.Lock()
	defer portsMu.Unlock()
	base, err := testnet.FreeBasePort(t.Context(), nextPort, nodes)
	require.NoError(t, err)
	nextPort = base + nodes*testnet.PortsPerNode
	return base
}
