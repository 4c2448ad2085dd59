package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/mutate"
)

func build(t *testing.T, flags []string) string {
	program := filepath.Join(t.TempDir(), "dag")
	out, err := exec.CommandContext(t.Context(), "go", slices.Concat([]string{"build", "-o", program}, flags, []string{"."})...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return program
}

func holds(t *testing.T, dir, text string) (found bool) {
	require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, _ error) error {
		content, _ := fs.ReadFile(os.DirFS(dir), path) // A folder, or a file that has just gone, has none.
		found = found || bytes.Contains(content, []byte(text))
		return nil
	}))
	return found
}

// Of seven members, one crashes. Another disperses bad codewords, and runs twice: its twin shows member 4 other
// vertices and other payloads under the same ids. Then three of them and a newcomer make the committee.
// Every odd batch of the liar is bad, since any one may be in a vertex that is never committed.
func TestCorrectMembersAgreeThroughFaultsAndAChangeOfCommittee(t *testing.T) {
	const deceived, liar, crashing, newcomer, twin = 4, 5, 6, 7, 8
	correct := build(t, mutate.RaceFlag())
	spoiling := build(t, mutate.Flags(t, mutate.Edit{
		File: "codec/encode.go",
		Old:  "	for i, fragment := range fragments {",
		New: `if end := slices.Index(e.payload, ' '); end > 4 && string(e.payload[:4]) == "5/0/" && e.payload[end-1]%2 == 1 {
				fragments[c.n-1][0]++
			}
			for i, fragment := range fragments {`,
	}))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	members, contacts := make([]*process, 9), make([]contact, 9)
	for i := range members {
		var err error
		members[i], contacts[i], err = newProcess(ctx, setup{
			Name: fmt.Sprint(i), Self: i, Committees: [][]int{{0, 1, 2, 3, deceived, liar, crashing}, {newcomer, 0, 1, deceived}},
			Rounds: 50, PayloadBytes: 20_000, Dir: t.TempDir(),
		})
		require.NoError(t, err)
	}
	members[twin].Name, members[twin].Self, members[twin].Key, contacts[twin].Key = "twin", liar, members[liar].Key, contacts[liar].Key
	for i, p := range members {
		p.Roster = slices.Clone(contacts[:twin])
		if i == deceived || i == twin {
			p.Roster[liar] = contacts[twin]
		}
		for other := range p.Roster {
			if i == liar && other == deceived || i == twin && other != deceived && other != liar {
				p.Roster[other] = contact{Key: contacts[other].Key}
			}
		}
		require.NoError(t, p.start(ctx, map[bool]string{false: correct, true: spoiling}[i == liar]))
		defer p.kill()
	}
	require.Eventually(t, func() bool { return holds(t, members[deceived].Dir, "twin/0/") }, patience, 20*time.Millisecond, "the decoy")
	require.Eventually(t, func() bool { return holds(t, members[0].Dir, "6/0/3 ") }, patience, 20*time.Millisecond, "the crashing member's batches")
	members[crashing].kill()

	first, err := members[0].result()
	require.NoError(t, err)
	for _, i := range []int{1, 2, 3, deceived, newcomer} {
		r, err := members[i].result()
		require.NoError(t, err)
		require.Equal(t, first.Payloads, r.Payloads, "member %d", i)
	}
	count := func(pattern string) int {
		wanted := regexp.MustCompile("^" + pattern)
		return len(slices.DeleteFunc(slices.Clone(first.Payloads), func(name string) bool { return !wanted.MatchString(name) }))
	}
	for _, prefix := range []string{"0/0/", "4/0/", "5/0/", "invalid/", "4/1/", "7/1/"} {
		require.Positive(t, count(prefix), prefix)
	}
	require.Zero(t, count("twin"))
	const bad = `5/0/\d*[13579] `
	require.Zero(t, count(bad))
	require.Equal(t, count("invalid/"+bad), count("invalid/"), "no other batch is invalid")
	require.Len(t, slices.Compact(slices.Sorted(slices.Values(first.Payloads))), len(first.Payloads), "none comes twice")
}

func TestEveryOrderOfArrivalCommitsTheSameVertices(t *testing.T) {
	skipped := 0
	for seed := range uint64(200) {
		random, size := rand.New(rand.NewPCG(seed, 0)), 4+3*int(seed%2)
		var all []*Vertex
		var before []int
		for round := 1; round <= 20; round++ {
			some := func(of []int) []int {
				of = slices.Clone(of)
				random.Shuffle(len(of), func(i, j int) { of[i], of[j] = of[j], of[i] })
				return slices.Sorted(slices.Values(of[:min(len(of), quorum(size)+random.IntN(2))]))
			}
			authors := some(random.Perm(size))
			for _, author := range authors {
				all = append(all, &Vertex{Round: round, Author: author, Parents: some(before)})
			}
			before = authors
		}
		var orders [2][]*Vertex
		for i := range orders {
			d, left := newDAG(size), slices.Clone(all)
			for len(left) > 0 {
				if at := random.IntN(len(left)); d.fits(left[at]) {
					commits := d.add(left[at])
					skipped += max(0, len(commits)-1)
					orders[i], left = append(orders[i], slices.Concat(commits...)...), slices.Delete(left, at, at+1)
				}
			}
		}
		require.Equal(t, orders[0], orders[1], "seed %d", seed)
	}
	require.Positive(t, skipped, "anchors that only a later one has committed")
}
