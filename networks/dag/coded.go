package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal"
)

const network = "dag example"

// coded is the layer of eAVID, and the [dispersal.Log] of its node. A real one would be on disk.
type coded struct {
	*setup
	node *dispersal.Node

	mu        sync.Mutex
	tip       dispersal.Tip
	changed   chan struct{}
	epochs    []*dispersal.Epoch
	decisions []dispersal.Decision
}

func newCoded(s *setup, listener net.Listener) (c *coded, err error) {
	c = &coded{setup: s, tip: dispersal.Tip{Lowest: 1, Retained: 1}, changed: make(chan struct{})}
	if err := c.beginEpoch(); err != nil {
		return nil, err
	}
	c.node, err = dispersal.Open(dispersal.Config{
		Network: network, Log: c, ID: s.Roster[s.Self].Key, Key: s.Key, Listener: listener, Dir: s.Dir,
		Certificates: true, AnyOrder: true, Stagger: true, GuestConnections: 16, GuestBytesPerSecond: 1 << 30,
	})
	return c, err
}

func (c *coded) beginEpoch() (err error) {
	epoch := &dispersal.Epoch{Number: uint64(len(c.epochs)), First: c.tip.Position + 1}
	c.tip.Next, c.tip.Ahead = nil, nil
	for seat, member := range c.Committees[epoch.Number] {
		key := c.Roster[member].Key
		epoch.Members = append(epoch.Members, dispersal.Member{ID: key, Peer: dispersal.Peer{Key: key, Address: c.Roster[member].Dispersal}})
		c.tip.Next = append(c.tip.Next, dispersal.BatchID{Lane: uint32(seat), Generation: epoch.Number})
	}
	epoch.Committee, err = codec.NewCommittee(slices.Repeat([]int64{1}, len(epoch.Members)))
	c.tip.Epoch, c.epochs = epoch, append(c.epochs, epoch)
	return err
}

func (c *coded) publish(ctx context.Context, epoch int, certificates chan<- []byte) {
	dispersed := make(chan dispersal.Batch, 2)
	go func() {
		defer close(dispersed)
		for id := (dispersal.BatchID{Lane: uint32(c.seat(epoch)), Generation: uint64(epoch)}); ; id.Sequence++ {
			batch, err := c.node.Disperse(ctx, id, c.payload(epoch, id.Sequence))
			if err != nil || !send(ctx, dispersed, batch) {
				return // The epoch is over.
			}
		}
	}()
	for batch := range dispersed {
		certificate, err := c.node.Certify(ctx, batch)
		if err != nil {
			return
		}
		data, _ := certificate.MarshalBinary() // Never fails.
		send(ctx, certificates, data)
	}
}

func send[T any](ctx context.Context, to chan<- T, value T) bool {
	select {
	case to <- value:
		return true
	case <-ctx.Done():
		return false
	}
}

func (c *coded) check(v *Vertex) bool {
	return !slices.ContainsFunc(v.Certificates, func(data []byte) bool {
		var certificate dispersal.Certificate
		return certificate.UnmarshalBinary(data) != nil || certificate.Verify(network, c.Tip().Epoch) != nil
	})
}

func (c *coded) commit(vertices []*Vertex, last bool) func(context.Context) ([][]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	d := dispersal.Decision{Position: c.tip.Position + 1}
	for _, v := range vertices {
		for _, data := range v.Certificates {
			var certificate dispersal.Certificate
			_ = certificate.UnmarshalBinary(data) // Correct members have checked it, and voted for the vertex.
			for _, batch := range certificate.Batches() {
				if c.tip.Open(batch.ID) && !slices.Contains(d.Batches, batch) {
					d.Batches = append(d.Batches, batch)
				}
			}
		}
		d.Collected = append(d.Collected, dispersal.BatchID{Lane: uint32(v.Author), Generation: uint64(v.Epoch), Sequence: v.Spent})
	}
	err := c.tip.Apply(d)
	if c.decisions = append(c.decisions, d); last && len(c.epochs) < len(c.Committees) {
		closed := *c.tip.Epoch
		c.tip.Position++
		closed.Last, c.epochs[closed.Number] = c.tip.Position, &closed
		c.decisions = append(c.decisions, dispersal.Decision{Position: c.tip.Position, NextEpoch: closed.Number + 1})
		err = errors.Join(err, c.beginEpoch())
	}
	c.announce()
	position := c.tip.Position
	return func(ctx context.Context) ([][]byte, error) {
		payloads, retrieval := c.retrieve(ctx, d.Batches)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.tip.Executed = position
		c.announce()
		return payloads, errors.Join(err, retrieval)
	}
}

func (c *coded) retrieve(ctx context.Context, batches []dispersal.Batch) ([][]byte, error) {
	payloads := make([][]byte, len(batches))
	var group errgroup.Group
	for i, batch := range batches {
		group.Go(func() (err error) {
			if payloads[i], err = c.node.RetrieveOrdered(ctx, batch); errors.Is(err, codec.ErrInvalid) {
				payloads[i] = fmt.Appendf(nil, "invalid/%d/%d/%d", batch.ID.Lane, batch.ID.Generation, batch.ID.Sequence)
				err = codec.ProofOf(err).Verify(batch.Root) // As anyone could.
			}
			return err
		})
	}
	return payloads, group.Wait()
}

// finish gives the node a while to prune, which it cannot if a member is down.
func (c *coded) finish() int64 {
	for end := time.Now().Add(2 * time.Second); c.node.Stats().SpareBytes > 0 && time.Now().Before(end); {
		time.Sleep(roundTime)
	}
	return c.node.Stats().ReceivedBytes
}

func (c *coded) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *coded) Tip() dispersal.Tip {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tip.Changed = c.changed
	return c.tip
}

func (c *coded) await(ctx context.Context, reached func(dispersal.Tip) bool) error {
	for tip := c.Tip(); !reached(tip); tip = c.Tip() {
		select {
		case <-tip.Changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (c *coded) AwaitExecuted(ctx context.Context, position uint64) error {
	return c.await(ctx, func(tip dispersal.Tip) bool { return tip.Executed >= position })
}

func (c *coded) Decision(ctx context.Context, position uint64) (dispersal.Decision, error) {
	if err := c.await(ctx, func(tip dispersal.Tip) bool { return tip.Position >= position }); err != nil {
		return dispersal.Decision{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.decisions[position-1], nil
}

func (c *coded) Epoch(number uint64) (*dispersal.Epoch, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.epochs[number], nil
}
