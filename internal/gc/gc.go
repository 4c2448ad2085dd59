// Package gc sets the collector up for a process that is one node.
package gc

import (
	"os"
	"runtime/debug"
)

// Tune lets the heap grow by half between collections, and not double, unless GOGC says
// otherwise. Most of a node's heap is payload, which has no pointers and so costs nothing to scan.
func Tune() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
}
