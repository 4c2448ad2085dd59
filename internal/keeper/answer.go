package keeper

import (
	"context"
	"errors"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// A request holds at most one payload. A reply holds at most all fragments of one, which are under
	// maxExpansion times its size, with their padding and proofs.
	requestOverheadBytes = 1 << 10
	maxExpansion         = 8
	replyOverheadBytes   = 8 << 20
	// A reply has up to so many entries, and no more once it has so many bytes.
	maxEntries    = 1024
	maxEntryBytes = 1 << 20
)

func (k *Keeper) answer(ctx context.Context, request *pb.Request) (reply *pb.Reply, err error) {
	reply = &pb.Reply{Status: k.status()}
	switch {
	case request.Fetch != nil:
		if reply.Runs, err = k.scrubber.Runs(request.Fetch.Batch, request.Fetch.Spares); err == nil && len(reply.Runs) == 0 {
			reply.Expired, err = k.store.Expired(request.Fetch.Batch.ID)
		}
	case request.Forward != nil:
		reply.Taken, err = k.cfg.Take(ctx, request.Forward)
	case request.EntriesFrom > 0 && request.EntriesFrom <= k.cfg.Ledger.Height():
		reply.Entries, err = k.entries(ctx, request.EntriesFrom)
	}
	return reply, err
}

func (k *Keeper) status() pb.Status {
	epoch, handover := k.cfg.Ledger.Chain().Epoch(), k.handover.Load()
	return pb.Status{Epoch: epoch, ExecutedHeight: k.cfg.Executor.Height(), HandedOver: handover != nil && *handover == epoch}
}

func (k *Keeper) entries(ctx context.Context, height int64) ([][]byte, error) {
	var encoded [][]byte
	for size := 0; size < maxEntryBytes && len(encoded) < maxEntries; height-- {
		entry, err := k.cfg.Ledger.Entry(ctx, height)
		if errors.Is(err, ledger.ErrGone) {
			break
		} else if err != nil {
			return nil, err
		}
		encoded = append(encoded, blocks.EncodeEntry(*entry))
		size += len(encoded[len(encoded)-1])
	}
	return encoded, nil
}
