package bulk

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// idleAfter is how long a stream must have kept the node waiting before a new one may take its place.
const idleAfter = 10 * time.Second

var (
	errFull     = status.Errorf(codes.ResourceExhausted, "this node serves at most %d bulk streams", maxStreams)
	errReplaced = status.Errorf(codes.Unavailable, "this stream was idle for over %s, and another client needed its place: "+
		"open a new one, and send again what has no result", idleAfter)
)

// slots is the places of the streams. While one is free, no stream is ever ended for being idle.
type slots struct {
	now func() time.Time

	mu    sync.Mutex
	taken []*slot
}

// slot is one stream's place. It is idle while the node only waits for the client, to send or to read.
type slot struct {
	slots    *slots
	replaced chan struct{}
	working  int       // Calls of the pool that are under way.
	since    time.Time // When the last one ended.
}

// take returns a free place, or that of the stream that has been idle for longest, or nil.
func (s *slots) take() *slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := &slot{slots: s, replaced: make(chan struct{}), since: s.now()}
	if len(s.taken) < maxStreams {
		s.taken = append(s.taken, own)
		return own
	}
	idlest, since := -1, own.since.Add(-idleAfter)
	for i, other := range s.taken {
		if other.working == 0 && other.since.Before(since) {
			idlest, since = i, other.since
		}
	}
	if idlest < 0 {
		return nil
	}
	close(s.taken[idlest].replaced)
	s.taken[idlest] = own
	return own
}

func (s *slot) release() {
	s.slots.mu.Lock()
	defer s.slots.mu.Unlock()
	s.slots.taken = slices.DeleteFunc(s.slots.taken, func(other *slot) bool { return other == s })
}

// work keeps the place for the time of a call of the pool, and makes none once the place is lost.
func (s *slot) work(call func() error) error {
	if !s.begin() {
		return errReplaced
	}
	defer s.end()
	if err := call(); err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	return nil
}

func (s *slot) begin() bool {
	s.slots.mu.Lock()
	defer s.slots.mu.Unlock()
	select {
	case <-s.replaced:
		return false
	default:
		s.working++
		return true
	}
}

func (s *slot) end() {
	s.slots.mu.Lock()
	defer s.slots.mu.Unlock()
	s.working--
	s.since = s.slots.now()
}
