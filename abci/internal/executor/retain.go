package executor

import (
	"sync/atomic"

	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// storedRetainLag is how far the stored retain height may be below the app's, which only keeps more.
const storedRetainLag = 1024

// retainHeight is the highest that the app has returned. It is stored, since an app may name one only now
// and then, and until it does again the node would take it for one that has no wish.
type retainHeight struct {
	height atomic.Int64
	known  atomic.Bool
	stored int64
}

func (r *retainHeight) load(results *Results) error {
	var slot pb.TxSlot
	found, err := results.db.Load(disk.Key(retainPrefix), &slot)
	r.stored = slot.Height
	r.height.Store(slot.Height)
	r.known.Store(found)
	return err
}

func (r *retainHeight) note(results *Results, height int64) error {
	if height > 0 && (r.stored == 0 || height-r.stored >= storedRetainLag) {
		var batch disk.Batch
		batch.Set(disk.Key(retainPrefix), &pb.TxSlot{Height: height})
		if err := results.commit(&batch); err != nil {
			return err
		}
		r.stored = height
	}
	r.height.Store(max(r.height.Load(), height))
	r.known.Store(true)
	return nil
}

// RetainHeight returns the height below which the app needs nothing, or 0 if it has not said. It returns
// false until the app has had the chance.
func (e *Executor) RetainHeight() (int64, bool) {
	known := e.retain.known.Load() // First, since it is set last.
	return e.retain.height.Load(), known
}
