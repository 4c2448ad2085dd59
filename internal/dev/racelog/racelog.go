// Package racelog finds the data races of the processes that tests start. Their exit codes would not do, since many are killed.
package racelog

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// Run runs a package's tests, and returns what the race detector has reported in their processes. Package testing keeps the
// tests' own exit code for when TestMain returns.
func Run(m *testing.M) error {
	dir, err := os.MkdirTemp("", "eavid-races")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	prefix := filepath.Join(dir, "race")
	// By default, each process would wait a second before it exits.
	if err := os.Setenv("GORACE", fmt.Sprintf("%s atexit_sleep_ms=0 log_path='%s'", os.Getenv("GORACE"), prefix)); err != nil {
		return err
	}
	m.Run()
	reports, err := filepath.Glob(prefix + ".*")
	for _, path := range reports {
		report, readErr := os.ReadFile(path)
		err = errors.Join(err, readErr, fmt.Errorf("%s:\n%s", filepath.Base(path), report))
	}
	return err
}
