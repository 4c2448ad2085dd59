package dispersal_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal"
)

// memoryLog stands in for a consensus protocol. A real log is on disk, and each node has its own.
type memoryLog struct {
	mu        sync.Mutex
	decisions []dispersal.Decision
	epochs    []*dispersal.Epoch
	next      []dispersal.BatchID
	changed   chan struct{}
}

func (l *memoryLog) Tip() dispersal.Tip {
	l.mu.Lock()
	defer l.mu.Unlock()
	position := uint64(len(l.decisions))
	return dispersal.Tip{
		Position: position, Epoch: l.epochs[len(l.epochs)-1], Next: l.next, Changed: l.changed,
		Lowest: 1, Retained: 1, Executed: position,
	}
}

func (l *memoryLog) Decision(ctx context.Context, position uint64) (dispersal.Decision, error) {
	for tip := l.Tip(); tip.Position < position; tip = l.Tip() {
		select {
		case <-tip.Changed:
		case <-ctx.Done():
			return dispersal.Decision{}, ctx.Err()
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.decisions[position-1], nil
}

func (l *memoryLog) Epoch(number uint64) (*dispersal.Epoch, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epochs[number], nil
}

func (*memoryLog) AwaitExecuted(context.Context, uint64) error { return nil }

// order decides on the next batch of a lane.
func (l *memoryLog) order(batch dispersal.Batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.next = slices.Clone(l.next)
	l.next[batch.ID.Lane].Sequence++
	l.add(dispersal.Decision{Batches: []dispersal.Batch{batch}})
}

// elect begins an epoch whose members have equal stake.
func (l *memoryLog) elect(members ...dispersal.Member) {
	l.mu.Lock()
	defer l.mu.Unlock()
	number := uint64(len(l.epochs))
	if number == 0 {
		l.changed = make(chan struct{})
	} else {
		l.add(dispersal.Decision{NextEpoch: number})
		closed := *l.epochs[number-1]
		closed.Last, l.epochs[number-1] = uint64(len(l.decisions)), &closed
	}
	committee, err := codec.NewCommittee(slices.Repeat([]int64{1}, len(members)))
	check(err)
	l.epochs = append(l.epochs, &dispersal.Epoch{
		Number: number, First: uint64(len(l.decisions) + 1), Committee: committee, Members: members,
	})
	l.next = nil
	for lane := range members {
		l.next = append(l.next, dispersal.BatchID{Lane: uint32(lane), Generation: number})
	}
}

func (l *memoryLog) add(d dispersal.Decision) {
	d.Position = uint64(len(l.decisions) + 1)
	l.decisions = append(l.decisions, d)
	close(l.changed)
	l.changed = make(chan struct{})
}

// A committee changes: node 4 takes the place of node 0, and with it that node's fragments.
func ExampleLog() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "eavid")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	log := &memoryLog{}
	configs, members := make([]dispersal.Config, 5), make([]dispersal.Member, 5)
	for i := range configs {
		public, private, err := ed25519.GenerateKey(nil)
		check(err)
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		check(err)
		members[i] = dispersal.Member{ID: public, Peer: dispersal.Peer{Key: public, Address: listener.Addr().String()}}
		configs[i] = dispersal.Config{
			Network: "example", Log: log, ID: public, Key: private, Listener: listener, Dir: filepath.Join(dir, fmt.Sprint(i)),
			GuestConnections: 4, GuestBytesPerSecond: 1 << 20,
		}
	}
	log.elect(members[:4]...)
	nodes := make([]*dispersal.Node, len(configs))
	for i := range nodes {
		nodes[i], err = dispersal.Open(configs[i])
		check(err)
		defer func() { check(nodes[i].Close()) }()
	}

	batch, err := nodes[0].Disperse(ctx, log.Tip().Next[0], []byte("hello, committee"))
	check(err)
	_, err = nodes[0].Wait(ctx, batch.ID)
	check(err)
	log.order(batch)

	// A node outside the committee can retrieve too.
	payload, err := nodes[4].Retrieve(ctx, batch)
	check(err)
	fmt.Printf("node 4 retrieved %q\n", payload)

	// The leaver stays until every member has confirmed that it stores its part.
	log.elect(members[1:]...)
	for slices.ContainsFunc(nodes[1].Stats().Members, func(m dispersal.MemberStats) bool { return m.HandoverPending }) {
		time.Sleep(100 * time.Millisecond)
	}
	check(nodes[0].Close())

	// The batch survives the loss of one more.
	check(nodes[1].Close())
	payload, err = nodes[2].Retrieve(ctx, batch)
	check(err)
	fmt.Printf("node 2 retrieved %q\n", payload)

	// Output:
	// node 4 retrieved "hello, committee"
	// node 2 retrieved "hello, committee"
}
