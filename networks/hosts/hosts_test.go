package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/mutate"
	"github.com/eavid/eavid/internal/dev/racelog"
	"github.com/eavid/eavid/networks/hosts/internal/cluster"
	"github.com/eavid/eavid/networks/hosts/internal/member"
)

// TestMain lets the test's own binary be the members.
func TestMain(m *testing.M) {
	if isMember() {
		main()
		return
	}
	if err := racelog.Run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

const testLine = 1 << 30

func self(t *testing.T) string {
	program, err := os.Executable()
	require.NoError(t, err)
	return program
}

func newCluster(t *testing.T, plan cluster.Plan) (context.Context, *cluster.Cluster) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	c, err := cluster.New(ctx, plan)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	require.NoError(t, err)
	return ctx, c
}

func holds(dir, text string) (found bool) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, _ error) error {
		content, _ := fs.ReadFile(os.DirFS(dir), path) // A folder, or a file that has just gone, has none.
		found = found || bytes.Contains(content, []byte(text))
		return nil
	})
	return found
}

// delivered is met by so many payloads of each of some lanes.
func delivered(count int, lanes ...int) func(cluster.Progress) bool {
	return func(p cluster.Progress) bool {
		of := map[int]int{}
		for _, d := range p.Delivered {
			of[d.Lane]++
		}
		return !slices.ContainsFunc(lanes, func(lane int) bool { return of[lane] < count })
	}
}

// The liar leads the first slot, and the deceived member's fragment has bytes of the payload.
const liar, deceived, crashing, twin = 1, 2, 6, 7

// withFaults runs seven members, of which one crashes and later comes back. Another runs twice: its twin shows one member
// other payloads under the same ids, and other vertices and blocks. The liar's program may spoil some of its batches.
func withFaults(t *testing.T, setup member.Setup, liarsProgram string, spoiled func(member.ID) bool) {
	t.Parallel()
	setup.Timeout = 500 * time.Millisecond
	setup.Load = member.Load{Start: time.Now(), Payloads: 6, PayloadBytes: 50_000, Interval: 300 * time.Millisecond}
	ctx, c := newCluster(t, cluster.Plan{
		Setup: setup, Lines: slices.Repeat([]int64{testLine}, 8), Seats: []int{0, 1, 2, 3, 4, 5, 6, liar},
		Linked: func(a, b int) bool {
			has := func(process int) bool { return a == process || b == process }
			return has(twin) == has(deceived) || has(deceived) && !has(liar)
		},
	})
	start := func(program string, processes ...int) {
		for _, i := range processes {
			require.NoError(t, c.Processes[i].Start(program))
		}
	}
	c.Processes[twin].Setup.Load.Label = "twin"
	start(self(t), twin, deceived)
	require.Eventually(t, func() bool {
		if setup.Host == "Alpenglow" { // Too little of a block comes for anything to be stored.
			return c.Received(deceived) > int64(setup.Load.PayloadBytes/3)
		}
		return holds(c.Processes[deceived].Setup.Dir, "twin/1/0 ")
	}, patience, 10*time.Millisecond, "the twin's payload")
	start(liarsProgram, liar)
	start(self(t), 0, 3, 4, 5, crashing)

	correct := []int{0, deceived, 3, 4, 5}
	require.NoError(t, c.Await(ctx, "a payload of the crashing member", []int{0}, delivered(1, crashing)))
	c.Processes[crashing].Kill()
	require.NoError(t, c.Await(ctx, "the correct lanes", correct, delivered(setup.Load.Payloads, correct...)))
	require.NoError(t, c.Await(ctx, "the liar's lane", correct, delivered(setup.Load.Payloads, liar)))

	start(self(t), crashing)
	correct = append(correct, crashing)
	require.NoError(t, c.Await(ctx, "the lanes after the restart", correct, delivered(setup.Load.Payloads, 0, 1, 2, 3, 4, 5, 6)))
	require.NoError(t, c.Check(correct, func(id member.ID) []byte {
		if spoiled != nil && spoiled(id) {
			return nil
		}
		return setup.Load.Payload(id)
	}))
	require.True(t, c.Processes[0].Progress().Delivered[0].Read)
}

func TestCorrectMembersAgreeDespiteACrashAndAnAuthorThatEquivocates(t *testing.T) {
	for _, host := range hosts {
		t.Run(host+"/eAVID", func(t *testing.T) { withFaults(t, member.Setup{Host: host}, self(t), nil) })
		t.Run(host+"/own", func(t *testing.T) { withFaults(t, member.Setup{Host: host, Own: true}, self(t), nil) })
	}
}

func TestABadCodewordIsEmptyForAllAndHasAProof(t *testing.T) {
	program := filepath.Join(t.TempDir(), "hosts")
	flags := mutate.Flags(t, mutate.Edit{
		File: "codec/encode.go",
		Old:  "	for i, fragment := range fragments {",
		New: `if end := slices.Index(e.payload, ' '); end > 3 && string(e.payload[:3]) == "/1/" && e.payload[end-1]%2 == 1 {
				fragments[c.n-1][0]++
			}
			for i, fragment := range fragments {`,
	})
	out, err := exec.CommandContext(t.Context(), "go", slices.Concat([]string{"build", "-o", program}, flags, []string{"."})...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	withFaults(t, member.Setup{Host: "Bullshark"}, program, func(id member.ID) bool { return id.Lane == liar && id.Sequence%2 == 1 })
}

func TestAStoreOfBlobsPrunesAfterAnOutageThoughOnlyOneMemberReads(t *testing.T) {
	t.Parallel()
	s := scale{Members: 4, Line: testLine, Load: member.Load{Payloads: 8, PayloadBytes: 256 << 10, Interval: 200 * time.Millisecond}}
	r, err := s.compare(t.Context(), self(t), "Walrus", down)
	require.NoError(t, err)
	require.InDelta(t, 4.0/3, r.EAVID.Storage, 0.1)
	require.InDelta(t, 2, r.Own.Storage, 0.1)
	require.Greater(t, r.Own.Download, 0.75/2, "half of each blob of the three others")
	require.Positive(t, r.EAVID.Median)
}

// A deadline must not look like a member that has died, nor kill one.
func TestAWaitSaysWhetherTheMemberOrTheTimeHasEnded(t *testing.T) {
	t.Parallel()
	load := member.Load{Start: time.Now(), Payloads: 1, PayloadBytes: 100, Interval: time.Second}
	ctx, c := newCluster(t, cluster.Plan{
		Setup: member.Setup{Host: "Bullshark", Load: load, Timeout: time.Second}, Lines: slices.Repeat([]int64{testLine}, 4),
	})
	alone := c.Processes[0]
	require.NoError(t, alone.Start(self(t)))
	over, cancel := context.WithCancelCause(ctx)
	cancel(errors.New("no time left"))
	require.EqualError(t, c.Await(over, "a payload", []int{0}, delivered(1, 0)),
		"waiting for a payload: member 0 has delivered 0 payloads: it still runs, and the wait is over: no time left")
	reports := alone.Progress().Reports
	require.NoError(t, c.Await(ctx, "a report", []int{0}, func(p cluster.Progress) bool { return p.Reports > reports+1 }))

	alone.Kill()
	require.ErrorContains(t, c.Await(ctx, "a payload", []int{0}, delivered(1, 0)), "it has ended with signal: killed")
	alone.Setup.Dir = ""
	require.NoError(t, alone.Start(self(t)))
	require.ErrorContains(t, c.Await(ctx, "a payload", []int{0}, delivered(1, 0)), "it has ended with exit status 1: dispersal: no folder")
}
