// Package load sends stamped, random transactions to validators, on a schedule or as fast as they
// are taken.
package load

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eavid/eavid/networks/internal/bench/measure"
)

// shortestSleep makes a fast schedule go out in small bursts, and not at a timer for each.
const shortestSleep = time.Millisecond

// Config describes a load.
type Config struct {
	// Addresses has the host:port of each validator's bulk service, or else of its JSON-RPC.
	Addresses []string
	JSONRPC   bool
	TxBytes   int
	// Rate is in transactions per second to all validators together. 0 is as many as they take.
	Rate float64
	// OnAccepted, if set, is called from many goroutines. It must not keep tx.
	OnAccepted func(target int, tx []byte)
}

// Load is a running load.
type Load struct {
	Config
	Start   time.Time
	senders []*sender
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// sender is one connection. Its transactions are accepted in order, so a count says which.
type sender struct {
	load           *Load
	id, target     int
	random         cipher.Stream
	made, accepted atomic.Int64
}

// Start starts a load, which calls fail if a validator refuses a transaction or cannot be reached.
func Start(ctx context.Context, cfg Config, fail func(error)) *Load {
	l := &Load{Config: cfg, Start: time.Now()}
	ctx, l.cancel = context.WithCancel(ctx)
	count := len(cfg.Addresses)
	if cfg.JSONRPC {
		count *= connectionsPerNode
	}
	for id := range count {
		l.senders = append(l.senders, &sender{load: l, id: id, target: id % len(cfg.Addresses), random: newRandom()})
	}
	full := make([]sync.RWMutex, len(cfg.Addresses))
	for _, s := range l.senders {
		l.running.Go(func() {
			var err error
			if cfg.JSONRPC {
				err = s.sendJSONRPC(ctx, &full[s.target])
			} else {
				err = s.sendBulk(ctx)
			}
			if ctx.Err() == nil {
				fail(fmt.Errorf("loading %s: %w", cfg.Addresses[s.target], err))
			}
		})
	}
	return l
}

// Stop ends the load at once. Transactions that have no answer yet may or may not execute.
func (l *Load) Stop() {
	l.cancel()
	l.running.Wait()
}

// Counts is how far a load has come.
type Counts struct {
	At time.Time
	// Offered is what the schedule called for, sent or not. With no schedule it is what was sent.
	Offered, Accepted int64
}

// Counts returns the totals so far.
func (l *Load) Counts() Counts {
	c := Counts{At: time.Now()}
	for _, s := range l.senders {
		c.Accepted += s.accepted.Load()
		c.Offered += s.made.Load()
	}
	c.Offered = max(c.Offered, int64(l.Rate*c.At.Sub(l.Start).Seconds()))
	return c
}

// Sender is one of the senders that stamps name.
type Sender struct {
	// Target is an index into Addresses.
	Target int
	// Accepted says that the sequence numbers below it were.
	Accepted int64
}

// Senders returns all senders, by their number.
func (l *Load) Senders() []Sender {
	senders := make([]Sender, len(l.senders))
	for i, s := range l.senders {
		senders[i] = Sender{Target: s.target, Accepted: s.accepted.Load()}
	}
	return senders
}

// next waits until the sender's next transaction is due, and writes it into tx. A sender that is
// behind keeps to the times of the schedule, so that the wait for a busy validator counts as latency.
func (s *sender) next(ctx context.Context, tx []byte) error {
	l, sequence, due := s.load, s.made.Load(), time.Now()
	if l.Rate > 0 {
		turn := float64(sequence*int64(len(l.senders)) + int64(s.id))
		due = l.Start.Add(time.Duration(turn / l.Rate * float64(time.Second)))
		if wait := time.Until(due); wait > 0 {
			if err := Sleep(ctx, max(wait, shortestSleep)); err != nil {
				return err
			}
		}
	}
	if sequence != int64(uint32(sequence)) {
		return errors.New("a sender has run out of sequence numbers: make the run shorter")
	}
	s.random.XORKeyStream(tx, tx)
	measure.Stamp{Sender: uint16(s.id), Sequence: uint32(sequence), DueNanos: due.UnixNano()}.Put(tx)
	s.made.Add(1)
	return nil
}

func (s *sender) count(tx []byte) {
	s.accepted.Add(1)
	if s.load.OnAccepted != nil {
		s.load.OnAccepted(s.target, tx)
	}
}

// newRandom returns AES in counter mode, the fastest source of incompressible bytes at hand.
func newRandom() cipher.Stream {
	seed := make([]byte, 2*aes.BlockSize)
	_, _ = rand.Read(seed)                          // Never fails.
	block, _ := aes.NewCipher(seed[:aes.BlockSize]) // The size is right.
	return cipher.NewCTR(block, seed[aes.BlockSize:])
}

// Sleep waits for a time, or returns why ctx has ended.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}
