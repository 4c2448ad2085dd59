// Package dispersal is eAVID as a library for any BFT system: it needs no chain.
//
// Each member of a committee runs a [Node]. A member passes payloads to [Node.Disperse], which
// spreads erasure-coded fragments over all members. Your consensus protocol orders the small
// [Batch] values whose dispersal has completed, and reports its decisions with [Node.Order]. Any
// member can then [Node.Retrieve] a payload, while up to a third of the stake is faulty. Once all
// members hold their fragments, each drops half of them by itself.
//
// The protocol is from "eAVID: Asynchronous Verifiable Information Dispersal with
// Post-Dissemination Pruning" by Kerur, Malkhi and Reiter.
package dispersal

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/scrub"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/pb"
)

// Node is one member of a committee. It is safe for concurrent use.
type Node struct {
	committee *codec.Committee
	store     *store.Store
	endpoint  *transport.Endpoint
	scrubber  *scrub.Scrubber
	engine    *engine.Engine
	// stopped is closed once nothing uses the store any more.
	stopped  chan struct{}
	closeAll func() error
}

// Disperse starts to disperse a payload under an id of this node's lane, and repeats it until it is
// ordered. It waits while the id is too far ahead of the lane's first unordered one. Leave the
// payload unchanged afterwards. The batch that it returns may be ordered once [Node.Wait] has it.
//
// The node does not store whole payloads. Keep each one until it is ordered, and after a restart
// disperse it again: a lane cannot go on with another payload under the same id.
func (n *Node) Disperse(ctx context.Context, id BatchID, payload []byte) (Batch, error) {
	return public(n.engine.Disperse(ctx, pb.BatchID(id), payload))
}

// Wait returns the batch under an id, of any lane, once its dispersal has completed at this node.
// In Echo mode it returns an error wrapping [codec.ErrInvalid] if the sender has dispersed no valid
// payload. Once a decision has moved the lane past the id, it may return [ErrPassed]: the decision
// then says what became of the batch.
func (n *Node) Wait(ctx context.Context, id BatchID) (Batch, error) {
	return public(n.engine.Wait(ctx, pb.BatchID(id)))
}

// Completed returns the unordered batches whose dispersal has completed at this node, by rising id.
func (n *Node) Completed() []Batch {
	completed := n.engine.Completed()
	slices.SortFunc(completed, func(a, b pb.Batch) int { return a.Compare(b) })
	batches := make([]Batch, len(completed))
	for i, b := range completed {
		batches[i] = batchOf(b)
	}
	return batches
}

// Changed returns a channel that is closed when next a dispersal ends or a lane moves.
func (n *Node) Changed() <-chan struct{} { return n.engine.Changed() }

// Order applies a decision that your consensus has made durable. It does not wait for the disk:
// after a restart, repeat the decisions above [Node.Position]. Those up to it are ignored.
func (n *Node) Order(d Decision) error {
	if d.Position == 0 { // It would pass for one that is applied already.
		return errors.New("dispersal: a decision at position 0: positions begin at 1")
	}
	decision := protocol.Decision{Position: d.Position}
	for _, b := range d.Batches {
		decision.Batches = append(decision.Batches, b.message())
	}
	for _, id := range d.Opened {
		decision.Opened = append(decision.Opened, pb.BatchID(id))
	}
	return n.engine.Order(decision)
}

// Position returns the position of the last decision applied, or 0.
func (n *Node) Position() uint64 {
	return n.engine.Position()
}

// Next returns the first unordered id of a member's lane, as of [Node.Position].
func (n *Node) Next(member int) BatchID {
	return BatchID(n.engine.Next(member))
}

// Fragments returns the intact fragments that this node stores of a batch, if any.
func (n *Node) Fragments(b Batch) ([]codec.Run, error) {
	stored, err := n.scrubber.Runs(b.message(), true)
	var runs []codec.Run
	for _, run := range stored {
		runs = append(runs, run.Codec())
	}
	return runs, err
}

// Retrieve rebuilds the payload of a batch, once it is completed here or ordered, and keeps trying
// until ctx ends. If the sender has dispersed no valid payload, every member gets an error wrapping
// [codec.ErrInvalid]. The result may be shared with other callers, so do not change it.
//
// A node that had missed its fragments stores them on the way, which lets all members prune.
func (n *Node) Retrieve(ctx context.Context, b Batch) ([]byte, error) {
	return n.engine.Retrieve(ctx, b.message())
}

// SetPeers says how to recognise and reach each member, by index. This node's own entry is ignored.
// The node links to nobody before the first call, and takes messages only from these keys.
func (n *Node) SetPeers(peers []Peer) error {
	if len(peers) != n.committee.Size() {
		return fmt.Errorf("dispersal: %d peers for a committee of %d", len(peers), n.committee.Size())
	}
	converted, seen := make([]transport.Peer, len(peers)), map[string]int{}
	for i, peer := range peers {
		if size := len(peer.Key); size != 0 && size != ed25519.PublicKeySize {
			return fmt.Errorf("dispersal: member %d has a key of %d bytes, want %d", i, size, ed25519.PublicKeySize)
		}
		peer.Key = slices.Clone(peer.Key)
		if other, ok := seen[string(peer.Key)]; ok && len(peer.Key) > 0 {
			return fmt.Errorf("dispersal: members %d and %d have the same key", other, i)
		}
		seen[string(peer.Key)], converted[i] = i, transport.Peer(peer)
	}
	n.engine.SetPeers(converted)
	return nil
}

// Introduce sends up to 16 KiB to Config.OnIntroduction of each member that it can reach. It works
// while they do not know this node's key, and so can carry the proof that makes them accept it.
func (n *Node) Introduce(ctx context.Context, introduction []byte) error {
	if len(introduction) == 0 || len(introduction) > transport.MaxIntroductionBytes {
		return fmt.Errorf("dispersal: an introduction of %d bytes: need 1 to %d",
			len(introduction), transport.MaxIntroductionBytes)
	}
	n.engine.Introduce(ctx, introduction)
	return nil
}

// Stats returns the node's current figures.
func (n *Node) Stats() Stats {
	usage := n.store.Usage()
	stats := Stats{
		KeptBytes: usage.Kept, SpareBytes: usage.Spare, PrunedBytes: usage.Pruned, FileBytes: usage.Files,
		Repaired: n.scrubber.Repaired(),
	}
	stats.SentBytes, stats.ReceivedBytes = n.endpoint.Bytes()
	for _, link := range n.engine.Links() {
		stats.Members = append(stats.Members, MemberStats(link))
	}
	return stats
}

// Done returns a channel that is closed when the node stops: on Close, or if its disk fails.
func (n *Node) Done() <-chan struct{} { return n.engine.Done() }

// Err returns why the node has stopped, or nil while it runs.
func (n *Node) Err() error { return n.engine.Err() }

// Close stops the node and releases its listener and its files.
func (n *Node) Close() error { return n.closeAll() }
