package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/eavid/eavid/networks/internal/testnet"
)

const (
	rowFormat = "%8v %9v %11v | %6v %10v %10v | %17v %17v\n"
	// quietRows is how many seconds a row is held back while only the heights change.
	quietRows = 15
)

// display prints a row a second while anything happens.
type display struct {
	cluster *testnet.Cluster
	// blockBytes is the size of the blocks up to blockHeight.
	blockHeight, blockBytes int64
}

// sample is the figures of one row. Heights are the lowest among the nodes.
type sample struct {
	ordered, executed, checkpoint int64
	traffic
}

type traffic struct {
	txs, payload int64
	// Fragments on all the validators together: had none been pruned, and now.
	unpruned, stored int64
	settled          bool
}

func (d *display) run(ctx context.Context) error {
	fmt.Printf("%30s | %28s | %35s\n", "heights", "executed so far", "fragments on all four disks")
	fmt.Printf(rowFormat, "ordered", "executed", "checkpoint", "txs", "payload", "blocks", "before pruning", "after pruning")
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var last traffic
	summarised := false
	for held := 0; ; held++ {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
		s, err := d.sample(ctx)
		if err != nil {
			return errors.Join(err, d.cluster.Check())
		}
		if s.traffic != last || held >= quietRows {
			last, held = s.traffic, 0
			fmt.Printf(rowFormat, s.ordered, s.executed, s.checkpoint, s.txs, size(s.payload), size(d.blockBytes),
				multiple(s.unpruned, s.payload), multiple(s.stored, s.payload))
		}
		if !summarised && s.settled && s.txs >= int64(sampleRounds*len(d.cluster.Clients)) {
			summarised = true
			fmt.Printf("\nAll four have executed %s of transactions, ordered by %s of blocks.\n"+
				"Together they store %s, where four full copies would take %s.\n",
				size(s.payload), size(d.blockBytes), size(s.stored), size(4*s.payload))
			printTry(d.cluster)
		}
	}
}

func (d *display) sample(ctx context.Context) (sample, error) {
	s := sample{traffic: traffic{settled: true}}
	for i := range d.cluster.Clients {
		status, err := d.cluster.Status(ctx, i)
		if err != nil {
			return sample{}, err
		}
		if i == 0 || status.ExecutedHeight < s.executed {
			s.ordered, s.executed, s.checkpoint = status.OrderedHeight, status.ExecutedHeight, status.CheckpointHeight
			s.txs, s.payload = status.ExecutedTxs, status.ExecutedTxBytes
		}
		s.stored += status.KeptBytes + status.SpareBytes
		s.unpruned += status.KeptBytes + status.SpareBytes + status.PrunedBytes
		s.settled = s.settled && status.SpareBytes == 0
	}
	const page = 20 // The most that the blockchain route returns.
	for d.blockHeight < s.executed {
		to := min(d.blockHeight+page, s.executed)
		blocks, err := d.cluster.Clients[0].BlockchainInfo(ctx, d.blockHeight+1, to)
		if err != nil {
			return sample{}, err
		}
		for _, meta := range blocks.BlockMetas {
			d.blockBytes += int64(meta.BlockSize)
		}
		d.blockHeight = to
	}
	return s, nil
}

func size(bytes int64) string { return humanize.Bytes(uint64(bytes)) }

func multiple(bytes, payload int64) string {
	if payload == 0 {
		return size(bytes)
	}
	return fmt.Sprintf("%s (%.2fx)", size(bytes), float64(bytes)/float64(payload))
}
