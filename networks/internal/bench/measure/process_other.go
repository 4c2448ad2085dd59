//go:build !unix

package measure

import "time"

// Usage is not known on this system.
func Usage() (cpu time.Duration, peakBytes int64) { return 0, 0 }

// Connects is not known on this system either.
func Connects(_, _ int) bool { return false }
