package protocol

import "fmt"

// A decoy is a root that a faulty author has given this node, under an id for which another is
// ordered. The decision deletes it. But a node that begins from a snapshot skips decisions, so its
// store may hold a decoy behind its progress, and the sweep then takes that for the ordered batch.
// Only the caller of RetrieveOrdered knows better.

// dropDecoy makes the batch of a retrieval the only root under its id, in memory and in the store,
// if the caller knows it to be ordered and no decision is to come that would.
func (m *Machine) dropDecoy(r *retrieval) {
	id := r.batch.ID
	if !r.ordered || !m.behind(id) {
		return
	}
	in := m.instances[id]
	if in == nil && r.held.Kept && r.held.Batch != r.batch {
		in = m.recall(r.held.Batch, r.held)
	}
	if in == nil || in.batch == r.batch {
		return
	}
	m.dropOtherRoots(in, r.batch)
	m.dropEchoes(in)
	if in.echo != nil {
		in.echo = &echoState{}
	}
	in.batch, in.expires, r.held = r.batch, m.now+lingerTicks, in.issued
	for _, other := range m.unstarted.under(id) {
		if !other.ordered && other.phase == queued {
			m.admit(other)
		}
	}
	for _, other := range m.retrievals { // It would store the decoy again.
		if other.batch.ID == id && !other.ordered && other.phase != storing {
			other.finish(nil, fmt.Errorf("batch %s: %w", id.Label(), ErrConflict))
		}
	}
	m.out.Changed = true
}

// deletingDecoy reports whether the store has yet to lose a decoy. The result of the retrieval waits
// for that, since after a crash nothing might ask for the batch again.
func (m *Machine) deletingDecoy(r *retrieval) bool {
	in := m.instances[r.batch.ID]
	return r.ordered && in != nil && in.ordered && in.pending > 0 && in.durable.Kept && in.durable.Batch != r.batch
}
