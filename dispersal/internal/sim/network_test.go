package sim

import (
	"time"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

// send puts a node's message on the network, by way of its faults if it has any.
func (w *world) send(from *node, to int, msg pb.Message) {
	if from.faults != nil {
		from.sendFaultily(to, msg)
		return
	}
	w.truth.checkSent(from, msg)
	w.transmit(from.id, to, msg, 0, mustPass)
}

// expectation is what Parse must make of a frame.
type expectation int

const (
	mustPass expectation = iota
	mustFail
	mayFail
)

func (w *world) transmit(from, to int, msg pb.Message, extra time.Duration, expect expectation) {
	w.truth.noteSent(from, msg)
	if from == to || w.intercept != nil && w.intercept(from, to, msg) {
		return
	}
	p := w.packets.of(from, to, msg)
	frame := p.frame
	if expect == mustPass && len(frame) > w.nodes[to].maxFrameBytes {
		w.violate("bounds", "a frame of %d bytes", len(frame))
	}
	w.nodes[from].sentBytes += len(frame)
	copies := 1
	if w.cut[from][to] || w.chance(w.weather.drop) {
		copies = 0
	} else if w.chance(w.weather.duplicate) {
		copies = 2
	}
	for range copies {
		w.after(extra+w.delay(), func() { w.deliver(from, to, p, expect) })
	}
}

func (w *world) deliver(from, to int, p *packet, expect expectation) {
	n := w.nodes[to]
	if n.machine == nil || w.cut[from][to] {
		return
	}
	if w.trace != nil {
		_, _ = w.trace.Write(p.frame)
	}
	msg, err := p.parse(n.cfg, from)
	w.require(err == nil || expect != mustPass, "no errors", "node %d refuses a frame of node %d: %v", to, from, err)
	w.require(err != nil || expect != mustFail, "verification", "node %d accepts a bad frame of node %d", to, from)
	n.step(func(m *protocol.Machine) {
		if err != nil {
			w.stats["refused frames"]++
			m.Misbehaved(from)
		} else {
			m.Receive(msg)
		}
	})
}

// link tells two nodes whether they have a link now.
func (w *world) link(a, b *node) {
	up := a.machine != nil && b.machine != nil && !w.cut[a.id][b.id] && !w.cut[b.id][a.id]
	for _, pair := range [][2]*node{{a, b}, {b, a}} {
		if n, peer := pair[0], pair[1].id; n.machine != nil && n.linked[peer] != up {
			n.linked[peer] = up
			n.step(func(m *protocol.Machine) {
				if up {
					m.Connected(peer)
				} else {
					m.Disconnected(peer)
				}
			})
		}
	}
}

func (w *world) linkAll() {
	for i, a := range w.nodes {
		for _, b := range w.nodes[:i] {
			w.link(a, b)
		}
	}
}

// partition splits the nodes in two. Some partitions work in one direction only, and some go
// unnoticed, so that no reconnection makes up for what they lose.
func (w *world) partition() {
	w.stats["partitions"]++
	side := make([]bool, len(w.nodes))
	for i := range side {
		side[i] = w.chance(0.3)
	}
	oneWay := w.chance(0.3)
	for a := range w.nodes {
		for b := range w.nodes {
			w.cut[a][b] = side[a] != side[b] && (side[a] || !oneWay)
		}
	}
	if w.chance(0.6) {
		w.linkAll()
	}
}

func (w *world) mend() {
	for a := range w.cut {
		clear(w.cut[a])
	}
	w.linkAll()
}
