package executor

import (
	"slices"
	"sync"
	"time"

	"github.com/eavid/eavid/internal/pb"
)

const (
	recentBatches = 8
	recentFor     = 5 * time.Second
)

// recentPayloads keeps the last few batches that clients have asked about, in memory and briefly.
// A client that looks up each of its transactions in turn would otherwise have the node download
// their batch once for each.
type recentPayloads struct {
	mu      sync.Mutex
	entries []*recentPayload // Oldest first.
}

type recentPayload struct {
	batch  pb.Batch
	data   []byte
	expiry *time.Timer
}

func (r *recentPayloads) get(batch pb.Batch) ([]byte, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, entry := range r.entries {
		if entry.batch == batch {
			return entry.data, true
		}
	}
	return nil, false
}

func (r *recentPayloads) put(batch pb.Batch, data []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.entries) == recentBatches {
		r.entries[0].expiry.Stop()
		r.entries = slices.Delete(r.entries, 0, 1)
	}
	entry := &recentPayload{batch: batch, data: data}
	entry.expiry = time.AfterFunc(recentFor, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.entries = slices.DeleteFunc(r.entries, func(other *recentPayload) bool { return other == entry })
	})
	r.entries = append(r.entries, entry)
}
