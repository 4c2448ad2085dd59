package chainstate

import (
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/pb"
)

// PublicBatch returns a batch in the type of the public packages.
func PublicBatch(b pb.Batch) dispersal.Batch {
	return dispersal.Batch{ID: dispersal.BatchID(b.ID), Epoch: b.Epoch, Commitment: b.Commitment()}
}

// PublicBatches is PublicBatch for each.
func PublicBatches(batches []pb.Batch) (public []dispersal.Batch) {
	for _, b := range batches {
		public = append(public, PublicBatch(b))
	}
	return public
}

// BatchMessage is the inverse of PublicBatch.
func BatchMessage(b dispersal.Batch) pb.Batch {
	return pb.NewBatch(pb.BatchID(b.ID), b.Epoch, b.Commitment)
}

// BatchMessages is BatchMessage for each.
func BatchMessages(batches []dispersal.Batch) (messages []pb.Batch) {
	for _, b := range batches {
		messages = append(messages, BatchMessage(b))
	}
	return messages
}

// PeerOf returns the zero value for a validator that has not announced itself.
func PeerOf(lane pb.Lane) dispersal.Peer {
	if lane.Identity == nil {
		return dispersal.Peer{}
	}
	return dispersal.Peer{Key: lane.Identity.NodeKey, Address: padPort(lane.Identity.Address, 0)}
}
