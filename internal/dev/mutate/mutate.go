// Package mutate lets a test build the project with a piece of its source changed. That is how
// tests get a faulty validator, or a protocol with a rule taken out, with no switch in the product.
package mutate

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Edit replaces text that occurs exactly once in a file, named from the module's root.
type Edit struct{ File, Old, New string }

// Flags returns the flags for "go build" or "go test" that apply the edits. They also turn on the
// race detector if the running test has it, so that the build reuses its compiled packages.
func Flags(t testing.TB, edits ...Edit) []string {
	t.Helper()
	goMod, err := exec.CommandContext(t.Context(), "go", "env", "GOMOD").Output()
	require.NoError(t, err)
	dir, replaced := t.TempDir(), map[string]string{}
	for _, edit := range edits {
		path := filepath.Join(filepath.Dir(string(goMod)), edit.File)
		source, again := replaced[path]
		if !again {
			source, replaced[path] = path, filepath.Join(dir, strings.ReplaceAll(edit.File, "/", "_"))
		}
		text, err := os.ReadFile(source)
		require.NoError(t, err)
		require.Equal(t, 1, strings.Count(string(text), edit.Old), "occurrences in %s of: %s", edit.File, edit.Old)
		changed := strings.Replace(string(text), edit.Old, edit.New, 1)
		require.NoError(t, os.WriteFile(replaced[path], []byte(changed), 0o600)) //nolint:gosec // In the test's own folder.
	}
	overlay, err := json.Marshal(map[string]any{"Replace": replaced})
	require.NoError(t, err)
	path := filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(path, overlay, 0o600))
	return append(RaceFlag(), "-overlay", path)
}

// RaceFlag returns -race if the running binary was built with it.
func RaceFlag() []string {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return []string{"-race"}
	}
	return nil
}
