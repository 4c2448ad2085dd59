package protocol

// A retrieval takes a slot only once it has work to do. Until then it is no more than the name of a batch that a caller
// waits for. The machine knows of it from the call on, so that no decision can pass its id unnoticed.

// MaxRetrievals bounds those under way that were asked for. The others follow in the order of their calls.
const MaxRetrievals = 32

// freeSlots is negative while early retrievals that have since been asked for take more than there is.
func (m *Machine) freeSlots() int {
	free := MaxRetrievals
	for _, r := range m.retrievals {
		if r.holdsSlot() {
			free--
		}
	}
	return free
}

func (r *retrieval) holdsSlot() bool { return r.phase > queued && !r.early }

func (m *Machine) startRetrievals() {
	free := m.freeSlots()
	for _, r := range m.retrievals {
		room := r.early || free > 0
		if r.phase == waiting || r.phase == queued && room { // The root under its id may have changed in the queue.
			m.awaitBatch(r)
		}
		if r.phase == queued && room {
			if m.startRetrieval(r); r.holdsSlot() {
				free--
			}
		}
	}
	m.deliverRetrievals()
}

// fillSlots goes round again for the retrievals that end as they start, from the cache.
func (m *Machine) fillSlots() {
	for m.slotFreed {
		m.slotFreed = false
		m.startRetrievals()
	}
}
