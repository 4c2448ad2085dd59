package measure

import (
	"sync"
	"time"
)

// Queue times transactions that execute in the order in which they were accepted. It is safe for
// concurrent use.
type Queue struct {
	mu       sync.Mutex
	dueNanos []int64
	popped   int64
}

// Push adds a transaction that was due at some Unix time.
func (q *Queue) Push(dueNanos int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.dueNanos = append(q.dueNanos, dueNanos)
}

// Pushed returns how many have ever been added.
func (q *Queue) Pushed() int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.popped + int64(len(q.dueNanos))
}

// PopTo notes that the first count have executed by now, and records the latency of the new ones.
func (q *Queue) PopTo(count, nowNanos int64, latency *Histogram) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for ; q.popped < count && len(q.dueNanos) > 0; q.popped, q.dueNanos = q.popped+1, q.dueNanos[1:] {
		latency.Add(time.Duration(nowNanos - q.dueNanos[0]))
	}
}
