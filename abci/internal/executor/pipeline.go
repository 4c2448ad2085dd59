package executor

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// The pipeline runs at most this many heights, and two full blocks of bytes, ahead of the app.
	maxHeightsAhead = 256
	// fullBlock is the weight of one in the budget, whatever size the parameters give it.
	fullBlock = 1 << 30
	// maxFetches and maxLookups together stay within what the dispersal layer retrieves at once,
	// so that clients' lookups cannot hold up execution.
	maxFetches = 24
	maxLookups = 8
)

// tx is a transaction in an ordered batch.
type tx struct {
	bytes                 []byte
	key                   payload.Key
	hash                  *[sha256.Size]byte // Its CometBFT hash, only if it is to be indexed.
	lane, batch, position uint32
}

// block is a height on its way to the app.
type block struct {
	entry   *pb.Entry
	params  pb.Params // Those of its epoch.
	bytes   int64
	fetched sync.WaitGroup
	batches [][]*tx // Complete once fetched.
	errs    []error
	txs     []*tx // Of all batches, in order.

	// Set by its first execution.
	outcomes []outcome
	executed Executed
}

func (b *block) weight() int64 {
	return min(b.bytes*fullBlock/b.params.MaxBlockPayloadBytes, 2*fullBlock) // One batch may be over the limit.
}

func (b *block) keys(yield func(payload.Key) bool) {
	for _, tx := range b.txs {
		if !yield(tx.key) {
			return
		}
	}
}

// pipeline retrieves the heights that the app will need next.
type pipeline struct {
	*Executor
	blocks  chan *block
	budget  *semaphore.Weighted
	fetches errgroup.Group
}

func newPipeline(e *Executor) *pipeline {
	p := &pipeline{
		Executor: e,
		blocks:   make(chan *block, maxHeightsAhead),
		budget:   semaphore.NewWeighted(2 * fullBlock),
	}
	p.fetches.SetLimit(maxFetches)
	return p
}

// wait returns once the fetches have ended, which they do with the context of run.
func (p *pipeline) wait() { _ = p.fetches.Wait() } // Their errors are in their blocks.

func (p *pipeline) run(ctx context.Context, height int64) error {
	epoch, err := p.cfg.Ledger.EpochAt(height)
	if err != nil {
		return err
	}
	for ; ; height++ {
		entry, err := p.cfg.Ledger.Entry(ctx, height)
		if err != nil {
			return err
		}
		b := &block{entry: entry, params: epoch.Params, batches: make([][]*tx, len(entry.Batches)), errs: make([]error, len(entry.Batches))}
		for _, batch := range entry.Batches {
			b.bytes += batch.Bytes(epoch.Committee().Code())
		}
		if entry.Closed != nil {
			if epoch, err = p.cfg.Ledger.Epoch(entry.Closed.Committee.Epoch + 1); err != nil {
				return err
			}
		}
		if err := p.budget.Acquire(ctx, b.weight()); err != nil {
			return err
		}
		b.fetched.Add(len(entry.Batches))
		for i := range entry.Batches {
			p.fetches.Go(func() error {
				defer b.fetched.Done()
				b.batches[i], b.errs[i] = p.fetch(ctx, entry, i)
				return nil
			})
		}
		select {
		case p.blocks <- b:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// fetch returns the transactions of a block's batch. An invalid batch has none, on every node.
func (p *pipeline) fetch(ctx context.Context, entry *pb.Entry, index int) ([]*tx, error) {
	batch := entry.Batches[index]
	data, err := p.cfg.Retrieve(ctx, batch)
	if errors.Is(err, dispersal.ErrExpired) {
		return nil, fmt.Errorf("this node has yet to execute height %d, which the validators have deleted (%w): %s",
			entry.Block.Height, err, wayOut)
	}
	if err != nil && !errors.Is(err, codec.ErrInvalid) {
		return nil, err
	}
	var list [][]byte
	if err == nil {
		list, err = payload.Split(data)
	}
	if err != nil {
		p.cfg.Logger.Warn("a validator has dispersed an invalid batch, which executes as empty",
			"height", entry.Block.Height, "batch", batch.ID.Label(), "cause", err)
	}
	store, txs := make([]tx, len(list)), make([]*tx, len(list))
	for i, raw := range list {
		store[i], txs[i] = tx{bytes: raw, lane: batch.ID.Lane, batch: uint32(index), position: uint32(i)}, &store[i]
	}
	if entry.Block.Height > p.replayTo && len(list) > 0 { // Else its receipt and its index entries exist.
		p.hash(store, data)
	}
	return txs, nil
}

// hash names the transactions of a payload.
func (p *pipeline) hash(txs []tx, data []byte) {
	var keys []payload.Key
	if p.cfg.Keys != nil {
		keys = p.cfg.Keys(data)
	}
	for i := range txs {
		if keys != nil {
			txs[i].key = keys[i]
		} else {
			txs[i].key = payload.KeyOf(txs[i].bytes)
		}
		if p.cfg.Index {
			txs[i].hash = new(sha256.Sum256(txs[i].bytes))
		}
	}
}

// next waits for the next height, with all its transactions.
func (p *pipeline) next(ctx context.Context) (*block, error) {
	select {
	case b := <-p.blocks:
		b.fetched.Wait()
		b.txs = slices.Concat(b.batches...)
		return b, errors.Join(append(b.errs, ctx.Err())...)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *pipeline) release(b *block) { p.budget.Release(b.weight()) }
