package executor

import (
	"math"

	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// heldLag is how long a note outlasts its height, for a reader whose tip is no longer the last.
const heldLag = 64

// putHeld notes, for the height at which retention will pass a receipt, that it must not pass what waits there.
// The receipt itself may be gone by then, since an operator can keep fewer results than the chain keeps batches.
func putHeld(batch *disk.Batch, receipt *pb.Receipt, retain int64) {
	height := receipt.Execution.Height
	if retain == 0 || retain > math.MaxInt64-height {
		return
	}
	if finished(receipt) < height {
		batch.Set(disk.Key(heldPrefix, uint64(height+retain)), &pb.TxSlot{Height: finished(receipt) + retain})
	}
	batch.Delete(disk.Key(heldPrefix, uint64(max(0, height-heldLag))))
}

// settled returns the height from which retention may count down, so that each retained height keeps the
// batches that were waiting then.
func (r *Results) settled() (int64, error) {
	tip, held := r.Tip(), pb.TxSlot{}
	found, err := r.db.Load(disk.Key(heldPrefix, uint64(tip.Execution.Height)), &held)
	if !found {
		return finished(tip), err
	}
	return min(finished(tip), held.Height), err
}
