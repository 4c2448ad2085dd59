package disktest

import (
	"fmt"
	"testing"
)

// EachCrash runs a scenario on a disk that fails at its first writing operation, then on one that
// fails at its second, and so on until the scenario gets through. The scenario works until it meets
// an error, closes what it has opened, calls restart, and checks what is left.
//
// Each crash comes twice: as a power cut, and as a kill, which leaves unsynced writes in place.
func EachCrash(t *testing.T, scenario func(t *testing.T, d *Disk, restart func())) {
	t.Helper()
	for _, crash := range []struct {
		name    string
		restart func(*Disk)
	}{{"power cut", (*Disk).Restart}, {"kill", (*Disk).Heal}} {
		for n, crashed := 0, true; crashed; n++ {
			d := New()
			d.FailAfter(n)
			restart := func() {
				crashed = d.Failed()
				crash.restart(d)
			}
			// A subtest that -run leaves out does not end the series, so that one can be run alone.
			ran := false
			passed := t.Run(fmt.Sprintf("%s after %d", crash.name, n), func(t *testing.T) {
				ran, crashed = true, false
				scenario(t, d, restart)
				if n == 0 && !crashed {
					t.Fatal("the scenario must write to the disk and then call restart")
				}
			})
			if !passed || !ran && n >= maxOperations {
				break
			}
		}
	}
}

// maxOperations ends a series in which -run selects nothing.
const maxOperations = 10_000
