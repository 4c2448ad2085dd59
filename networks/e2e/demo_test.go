package e2e

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/mutate"
	"github.com/eavid/eavid/networks/internal/testnet"
)

func readAll(t *testing.T, response *http.Response) string {
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	return string(body)
}

func TestDemoPrintsAWorkingCurlLineAndStopsEveryProcess(t *testing.T) {
	demo := filepath.Join(t.TempDir(), "demo")
	require.NoError(t, build(demo, "../demo", mutate.RaceFlag()))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	base := freePorts(t, 4)
	cmd := exec.CommandContext(ctx, demo, "-binary", binary, "-base-port", strconv.Itoa(base))
	cmd.Stderr = os.Stderr
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	var out string
	for lines := bufio.NewScanner(stdout); !strings.Contains(out, "before pruning") && lines.Scan(); {
		out += lines.Text() + "\n"
	}
	url := regexp.MustCompile(`curl '(.*)'`).FindStringSubmatch(out)
	require.NotNil(t, url, out)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url[1], nil)
	require.NoError(t, err)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	require.Contains(t, readAll(t, response), `"tx_result":{"code":0`)

	require.NoError(t, cmd.Process.Signal(os.Interrupt))
	rest, err := io.ReadAll(stdout)
	require.NoError(t, err)
	require.NoError(t, cmd.Wait())
	require.Contains(t, string(rest), "Stopped all four")
	free, err := testnet.FreeBasePort(ctx, base, 4)
	require.NoError(t, err)
	require.Equal(t, base, free, "a node still holds a port")
}
