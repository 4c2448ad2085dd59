package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/networks/internal/testnet"
)

func TestClientCommands(t *testing.T) {
	c := startChain(t, powers(1, 1))
	run := func(exitCode int, stdin string, args ...string) string {
		t.Helper()
		cmd := exec.CommandContext(c.ctx, binary, append(args, "--node", c.Address(0, testnet.PortRPC))...)
		cmd.Stdin = strings.NewReader(stdin)
		out, _ := cmd.CombinedOutput()
		require.Equal(t, exitCode, cmd.ProcessState.ExitCode(), "%v: %s", args, out)
		return string(out)
	}
	hash := func(tx string) string { return fmt.Sprintf("%X", types.Tx(tx).Hash()) }

	require.Contains(t, run(0, "", "tx", "send", "a=1", "--wait"), hash("a=1")+" executed at height")
	require.Equal(t, "1\n", run(0, "", "query", "a"))
	require.Contains(t, run(0, "", "query", "0x61", "--hex", "--json"), `"value":"MQ=="`)
	require.Contains(t, run(3, "", "query", "missing"), "does not exist")
	require.Contains(t, run(2, "", "query", "a", "--height", "1"), "only its latest state")

	for _, way := range [][]string{nil, {"--grpc", c.Address(0, testnet.PortGRPC)}} {
		key := fmt.Sprint("k", len(way))
		out := run(2, "\ufeffa=1\r\n\r\nmalformed\r\n"+key+"=\x1b[2J\r\n", append([]string{"tx", "send"}, way...)...)
		require.Regexp(t, hash("a=1")+" duplicate.*\n"+hash("malformed")+" rejected with code 1.*\n"+hash(key+"=\x1b[2J")+" accepted\n.*1 of 3", out)
		run(0, "", "tx", "status", hash(key+"=\x1b[2J"), "--wait")
		require.Equal(t, "0x1B5B324A\n", run(0, "", "query", key), "a value must not reach the terminal as it is")
		require.Contains(t, run(2, "", append([]string{"tx", "send", ""}, way...)...), "invalid: tx is empty")
		require.Contains(t, run(1, "zz\n", append([]string{"tx", "send", "--hex"}, way...)...), "line 1")
	}
	require.Contains(t, run(1, "", "tx", "send"), "the input is empty")
	require.Contains(t, run(1, "city=K\xf6ln\n", "tx", "send"), "line 1: it is not a line of UTF-8 text")
	file := filepath.Join(t.TempDir(), "tx")
	require.NoError(t, os.WriteFile(file, []byte("raw=\x00\n\x01"), 0o600))
	require.Contains(t, run(1, "", "tx", "send", "--file", file), "use --hex or --raw")
	require.Contains(t, run(0, "", "tx", "send", "--file", file, "--raw"), hash("raw=\x00\n\x01")+" accepted")

	var status struct{ Stage, Root string }
	require.NoError(t, json.Unmarshal([]byte(run(0, "", "tx", "status", "0x"+strings.ToLower(hash("a=1")), "--json")), &status))
	require.Equal(t, "executed", status.Stage)
	run(3, "", "tx", "status", hash("never"))
	run(4, "", "tx", "status", hash("never"), "--wait", "--timeout", "100ms")
	require.Contains(t, run(1, "", "tx", "status", "abc"), "need 64 hexadecimal digits")

	require.Regexp(t, "1 transactions(.|\n)*"+hash("a=1")+" +3  a=1", run(0, "", "batch", "get", status.Root))
	require.Contains(t, run(0, "", "batch", "get", status.Root, "--json", "--node", c.Address(1, testnet.PortRPC)), `"txs":["YT0x"]`)
	run(3, "", "batch", "get", hash("never"))

	require.NoError(t, c.Stop())
	require.Contains(t, run(1, "", "query", "a"), "connection refused")
}
