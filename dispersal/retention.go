package dispersal

import (
	"context"
	"slices"

	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/internal/pb"
)

// Needs returns the lowest position that the node would apply again after a restart. Keep the
// decisions from there on. A node outside the committee needs none, and returns false.
func (n *Node) Needs() (position uint64, needs bool, err error) {
	progress, err := n.store.Progress()
	return progress.Position + 1, len(progress.Next) > 0, err
}

// Expire deletes the fragments of the batches in some consecutive decisions, and of all before them
// in their lanes. Once over 1/3 of the stake have, [Node.Retrieve] returns [ErrExpired] for those.
// Call it before you delete the decisions, and again if you crash in between.
func (n *Node) Expire(decisions []Decision) error {
	var last []pb.BatchID
	var epoch uint64
	for _, d := range decisions {
		for _, batch := range d.Batches {
			last = slices.DeleteFunc(last, func(id pb.BatchID) bool { return id.Lane == batch.ID.Lane })
			last = append(last, pb.BatchID(batch.ID))
		}
		epoch = max(epoch, d.NextEpoch)
	}
	if len(last) == 0 && epoch == 0 {
		return nil
	}
	return n.whileOpen(context.Background(), func(context.Context) error {
		if n.handover != nil {
			n.handover.Forget(epoch)
		}
		if err := n.store.Expire(last, epoch); err != nil {
			return store.Failed(err)
		}
		return nil
	})
}
