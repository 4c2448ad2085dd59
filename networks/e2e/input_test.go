package e2e

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/app/kvstore"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

func TestBadTransactions(t *testing.T) {
	c := newChain(t, powers(1, 1), configured(func(_ int, cfg *node.Config) {
		cfg.CometBFT.Mempool.Size, cfg.CometBFT.Mempool.MaxTxBytes = 3, 1000
		cfg.CometBFT.RPC.MaxBodyBytes = 5000
	}))
	c.start(0, 1)
	rpc := c.Clients[0]
	refused := func(tx types.Tx, message string) {
		t.Helper()
		_, err := rpc.BroadcastTxAsync(c.ctx, tx)
		require.ErrorContains(t, err, message)
		_, err = rpc.BroadcastTxSync(c.ctx, tx)
		require.ErrorContains(t, err, message)
		_, err = rpc.BroadcastTxCommit(c.ctx, tx)
		require.ErrorContains(t, err, message)
	}
	refused(nil, "tx is empty")
	refused(randomTx("k", 999), "Max size is 1000, but got 1001")
	largest := randomTx("k", 998)
	c.commit(0, largest)
	refused(largest, "tx already exists in cache")

	malformed, err := rpc.BroadcastTxSync(c.ctx, types.Tx("no separator"))
	require.NoError(t, err)
	require.Equal(t, kvstore.CodeMalformed, malformed.Code)

	request, err := http.NewRequestWithContext(c.ctx, http.MethodPost, "http://"+c.Address(0, testnet.PortRPC),
		strings.NewReader(strings.Repeat(" ", 5001)))
	require.NoError(t, err)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	require.Contains(t, readAll(t, response), "5001 bytes, and rpc.max_body_bytes is 5000")

	t.Log("a stalled chain fills the mempool, and nothing accepted is lost")
	c.kill(1)
	sent := c.send(3, 100, 0)
	refused(randomTx("k", 100), "mempool is full: number of txs 3 (max: 3)")
	c.start(1)
	c.awaitExecuted(4)
	c.requireOneHistory(sent...)
	c.commit(0, randomTx("k", 100))
}

func TestLargestTransaction(t *testing.T) {
	c := startChain(t, powers(1, 1))
	tx := randomTx("k", 4<<20-2)
	_, err := c.Clients[0].BroadcastTxSync(c.ctx, append(tx, 0))
	require.ErrorContains(t, err, "Max size is 4194304, but got 4194305")
	c.commit(0, tx)
	c.awaitExecuted(1)
	require.Len(t, c.query(1, "k"), 4<<20-2)
}

// fails runs the binary, and returns what it has printed on its way to exit code 1.
func fails(t *testing.T, args ...string) string {
	t.Helper()
	return exitsWith(t, 1, args...)
}

func exitsWith(t *testing.T, code int, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), binary, args...).CombinedOutput()
	var exit *exec.ExitError
	require.ErrorAs(t, err, &exit, "%s", out)
	require.Equal(t, code, exit.ExitCode(), "%s", out)
	return string(out)
}

func TestBadStarts(t *testing.T) {
	c := newChain(t, powers(1))
	home := c.Home(0)

	missing := filepath.Join(t.TempDir(), "missing")
	require.Contains(t, fails(t, "start", "--home", missing), "the home folder "+missing+" does not exist")
	require.NoDirExists(t, missing)
	require.Contains(t, fails(t, "start", "--home", c.Dir), "is not a node's home folder")
	require.Contains(t, fails(t, "start", "--home", home, "--proxy_app", "kvstor"), `proxy_app is "kvstor"`)
	require.Contains(t, fails(t, "start", "--home", home, "--consensus.create_empty_blocks=false"), "create_empty_blocks must be true")
	require.Contains(t, fails(t, "start", "--home", home, "--genesis_hash", "00"), "but --genesis_hash is 00")

	for setting, offset := range map[string]int{
		"p2p.laddr": testnet.PortP2P, "rpc.laddr": testnet.PortRPC,
		"prometheus_listen_addr": testnet.PortMetrics, "eavid.laddr": testnet.PortDispersal,
		"eavid.grpc_laddr": testnet.PortGRPC,
	} {
		squatter, err := new(net.ListenConfig).Listen(c.ctx, "tcp", c.Address(0, offset))
		require.NoError(t, err)
		require.Regexp(t, setting+".*"+c.Address(0, offset)+".*address already in use", fails(t, "start", "--home", home))
		require.NoError(t, squatter.Close())
	}

	t.Log("none of that has harmed the home folder")
	c.start(0)
	c.commit(0, types.Tx("a=1"))
	require.Contains(t, fails(t, "start", "--home", home), "does another node use this folder?")
	require.NoError(t, c.Stop())

	path := filepath.Join(home, "config", "genesis.json")
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, []byte(strings.Replace(string(text), `"lean"`, `"echo"`, 1)), 0o600)) //nolint:gosec // The test's own folder.
	require.Contains(t, fails(t, "start", "--home", home), "parameters in the genesis file differ")
}

func TestTestnetCommand(t *testing.T) {
	dir := t.TempDir()
	args := []string{"testnet", "--home", dir, "--validators", "2", "--base-port", "20000", "--dispersal", "echo", "--power", "10,3"}
	succeeds(t, args...)
	cfg, err := node.LoadConfig(filepath.Join(dir, "node1"), nil)
	require.NoError(t, err)
	require.Equal(t,
		[]string{"tcp://127.0.0.1:20010", "tcp://127.0.0.1:20011", "127.0.0.1:20014", "tcp://127.0.0.1:20015"},
		[]string{cfg.CometBFT.P2P.ListenAddress, cfg.CometBFT.RPC.ListenAddress,
			cfg.CometBFT.Instrumentation.PrometheusListenAddr, cfg.EAVID.ListenAddress})
	text, err := os.ReadFile(cfg.CometBFT.GenesisFile())
	require.NoError(t, err)
	require.Regexp(t, `(?s)"power": "10".*"power": "3".*"dispersal": "echo"`, string(text))

	require.Contains(t, fails(t, args...), "exists already")
	for message, bad := range map[string][]string{
		"need 1 to 1024":                  {"--validators", "0"},
		"2 entries for 4 validators":      {"--validators", "4", "--power", "1,2"},
		"has stake -1":                    {"--power", "1,-1"},
		`need "lean" or "echo"`:           {"--dispersal", "fast"},
		"4 validators need one from 1 to": {"--base-port", "65530"},
	} {
		empty := filepath.Join(t.TempDir(), "net")
		require.Contains(t, fails(t, append([]string{"testnet", "--home", empty}, bad...)...), message)
		require.NoDirExists(t, empty)
	}
}
