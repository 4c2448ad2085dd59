package sim

import (
	"time"

	"github.com/eavid/eavid/dispersal/internal/protocol"
)

// event is something to run. If it has a node, only while that node has the same machine.
type event struct {
	run     func()
	node    *node
	machine *protocol.Machine
}

// due is an event's place in the queue. It has no pointer, so it moves without the collector's barriers.
type due struct {
	at          time.Duration
	order, slot uint32
}

func (d due) before(other due) bool {
	return d.at < other.at || d.at == other.at && d.order < other.order
}

// eventQueue is a binary heap. Events of the same time run in the order in which they were added.
type eventQueue struct {
	heap  []due
	slots []event
	free  []uint32
	added uint32
}

func (q *eventQueue) push(at time.Duration, e event) {
	q.added++
	d := due{at: at, order: q.added, slot: uint32(len(q.slots))}
	if last := len(q.free) - 1; last >= 0 {
		d.slot, q.free = q.free[last], q.free[:last]
		q.slots[d.slot] = e
	} else {
		q.slots = append(q.slots, e)
	}
	i := len(q.heap)
	for q.heap = append(q.heap, d); i > 0 && d.before(q.heap[(i-1)/2]); i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = d
}

func (q *eventQueue) pop() (time.Duration, event) {
	first, size := q.heap[0], len(q.heap)-1
	last, i := q.heap[size], 0
	for child := 1; child < size; child = 2*i + 1 {
		if child+1 < size && q.heap[child+1].before(q.heap[child]) {
			child++
		}
		if last.before(q.heap[child]) {
			break
		}
		q.heap[i], i = q.heap[child], child
	}
	q.heap[i] = last
	q.heap, q.free = q.heap[:size], append(q.free, first.slot)
	return first.at, q.slots[first.slot]
}

func (w *world) after(d time.Duration, run func()) { w.events.push(w.now+d, event{run: run}) }

// later runs something after a delay, unless the node crashes first.
func (n *node) later(d time.Duration, run func()) {
	n.w.events.push(n.w.now+d, event{run: run, node: n, machine: n.machine})
}

func (w *world) runFor(d time.Duration) {
	end := w.now + d
	for len(w.events.heap) > 0 && w.events.heap[0].at <= end {
		var e event
		if w.now, e = w.events.pop(); e.node == nil || e.node.machine == e.machine {
			e.run()
		}
	}
	w.now = end
}
