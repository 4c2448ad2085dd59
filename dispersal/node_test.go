package dispersal

import (
	"context"
	"math"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
)

func errorOf[T any](_ T, err error) error { return err }

func TestOpenRefusesABadConfigAndClosesTheListener(t *testing.T) {
	require.ErrorContains(t, errorOf(Open(config(t, 0))), "no listener")
	c := newCluster(t, nil)
	c.disperse(BatchID{}, 100)
	c.await("pruning", pruned)
	c.stop(0, 1, 2, 3)
	used := c.configs[0] // Its folder now has an owner.

	for _, tc := range []struct {
		reason string
		change func(*Config)
	}{
		{"no committee", func(c *Config) { c.Committee = nil }},
		{"a key of 32 bytes", func(c *Config) { c.Key = c.Key[:32] }},
		{"no folder", func(c *Config) { c.Dir = "" }},
		{"unknown mode", func(c *Config) { c.Mode = "fast" }},
		{"needs lean", func(c *Config) { c.Mode, c.Stagger = Echo, true }},
		{"NewAVIDCommittee", func(c *Config) { c.Mode = AVID }},
		{"not in the committee", func(c *Config) { c.Self = 4 }},
		{"batch limit", func(c *Config) { c.MaxPayloadBytes = -1 }},
		{"window of 1 batches", func(c *Config) { c.WindowBatches = 1 }},
		{"window of 1 bytes", func(c *Config) { c.WindowBytes = 1 }},
		{"cache", func(c *Config) { c.CacheBytes = -1 }},
		{used.Dir, func(c *Config) { c.Self = 1 }},
		{used.Dir, func(c *Config) { c.Network = "another" }},
		{used.Dir, func(c *Config) { c.WindowBatches = 2 }},
	} {
		cfg := used
		cfg.Listener = listen(t)
		tc.change(&cfg)
		require.ErrorContains(t, errorOf(Open(cfg)), tc.reason)
		require.ErrorIs(t, cfg.Listener.Close(), net.ErrClosed)
	}
}

func TestBadArgumentsAreErrors(t *testing.T) {
	c := newCluster(t, func(cfg *Config) { cfg.MaxPayloadBytes = 100 })
	node, ctx := c.nodes[0], c.ctx
	first := c.disperse(BatchID{}, 100)
	other, wrapped := first, first
	other.Root[0]++
	wrapped.FragmentSize += math.MaxInt/2 + 1
	require.ErrorIs(t, errorOf(node.Disperse(ctx, first.ID, []byte("other"))), ErrConflict)
	require.ErrorIs(t, errorOf(node.Retrieve(ctx, other)), ErrConflict)
	require.ErrorIs(t, errorOf(node.Disperse(ctx, BatchID{Sequence: 1}, make([]byte, 101))), codec.ErrTooLarge)
	withKey := func(key []byte) error { return node.SetPeers(append(slices.Clone(c.peers[:3]), Peer{Key: key})) }
	for reason, err := range map[string]error{
		"not in this node's lane": errorOf(node.Disperse(ctx, BatchID{Lane: 1}, nil)),
		"has 4 lanes":             errorOf(node.Wait(ctx, BatchID{Lane: 4})),
		"fragments of 0 bytes":    errorOf(node.Retrieve(ctx, Batch{})),
		"no payload of up to":     errorOf(node.Retrieve(ctx, wrapped)),
		"not the next":            node.Order(Decision{Position: 1, Batches: []Batch{first, first}}),
		"position":                node.Order(Decision{Batches: []Batch{first}}),
		"3 peers":                 node.SetPeers(c.peers[:3]),
		"the same key":            withKey(c.peers[1].Key),
		"a key of 64 bytes":       withKey(c.configs[3].Key),
		"introduction of 0 bytes": node.Introduce(ctx, nil),
	} {
		require.ErrorContains(t, err, reason)
	}
	c.order(Decision{Batches: []Batch{first}})
	require.ErrorIs(t, errorOf(node.Disperse(ctx, first.ID, nil)), ErrPassed)
}

func TestRequestsWaitUntilTheyCanGoOnOrMustEnd(t *testing.T) {
	c := newCluster(t, func(cfg *Config) { cfg.WindowBatches = 2 })
	node, first, unknown := c.nodes[0], c.disperse(BatchID{}, 1), BatchID{Sequence: 5}
	requests := []func(context.Context) error{
		func(ctx context.Context) error { return errorOf(node.Disperse(ctx, unknown, nil)) },
		func(ctx context.Context) error { return errorOf(node.Wait(ctx, unknown)) },
		func(ctx context.Context) error {
			return errorOf(node.Retrieve(ctx, Batch{ID: unknown, Commitment: first.Commitment}))
		},
	}
	cancelled, cancel := context.WithCancel(c.ctx)
	cancel()
	errs := make(chan error, len(requests)+1)
	for _, request := range requests {
		require.ErrorIs(t, request(cancelled), context.Canceled)
		go func() { errs <- request(c.ctx) }()
	}

	require.ErrorIs(t, errorOf(node.Disperse(cancelled, BatchID{Sequence: 1}, nil)), context.Canceled)
	go func() { errs <- errorOf(node.Disperse(c.ctx, BatchID{Sequence: 1}, nil)) }()
	c.order(Decision{Batches: []Batch{first}})
	require.NoError(t, <-errs)

	c.stop(0)
	for range requests {
		require.ErrorIs(t, <-errs, ErrClosed)
	}
	<-node.Done()
	require.NoError(t, node.Close())
}

func TestANewGenerationDeletesUnorderedBatches(t *testing.T) {
	c := newCluster(t, nil)
	abandoned, reopened := c.disperse(BatchID{}, 1000), BatchID{Generation: 1, Sequence: 7}
	c.await("pruning", pruned)
	c.order(Decision{Opened: []BatchID{reopened}})
	c.await("deletion", func(s Stats) bool { return s.KeptBytes == 0 })
	require.ErrorIs(t, errorOf(c.nodes[1].Wait(c.ctx, abandoned.ID)), ErrPassed)
	delete(c.payloads, abandoned)
	c.disperse(reopened, 1000)
	c.retrieve(c.nodes...)
}

func TestAnIntroductionReachesMembersThatDoNotKnowTheKey(t *testing.T) {
	heard := make(chan string, 3)
	c := newCluster(t, func(cfg *Config) { cfg.OnIntroduction = func(data []byte) { heard <- string(data) } })
	for _, node := range c.nodes[:3] {
		require.NoError(t, node.SetPeers(append(slices.Clone(c.peers[:3]), Peer{})))
	}
	require.NoError(t, c.nodes[3].Introduce(c.ctx, []byte("proof")))
	require.Eventually(t, func() bool { return len(heard) == 3 }, patience, 5*time.Millisecond)
	require.Equal(t, "proof", <-heard)
}
