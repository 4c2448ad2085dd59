package rpc

import (
	"context"
	"fmt"
	"sync"

	cmtpubsub "github.com/cometbft/cometbft/libs/pubsub"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/abci"
	"github.com/eavid/eavid/internal/notify"
)

const (
	// maxLagBytes bounds the executed blocks that wait for a subscriber. All subscribers share
	// them, so it also bounds the total. One block always fits.
	maxLagBytes = 128 << 20
	// Each block and transaction counts for this much more than its bytes.
	lagBlockBytes = 4 << 10
	lagTxBytes    = 192
)

var errLagging = fmt.Errorf("slow client: it is over %d MiB of blocks behind", maxLagBytes>>20)

// Events passes executed blocks to subscribers. It queues whole blocks, where CometBFT's bus queues
// single events, so that no block is too large for a subscriber that keeps reading. The zero value
// is ready to use.
type Events struct {
	mu       sync.Mutex
	byClient map[string]map[string]*subscription // By address and query.
}

// published is an executed block on its way to the subscribers.
type published struct {
	abci.Executed
	bytes  int
	hashes func() []string // Of the transactions, computed when first needed.
}

type subscription struct {
	ctx    context.Context // Ends with the reason.
	cancel context.CancelCauseFunc
	filled notify.Bell
	// These are guarded by Events.mu.
	queue []*published
	bytes int
}

// Publish never blocks. It drops a subscriber that is too far behind.
func (e *Events) Publish(block abci.Executed) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.byClient) == 0 {
		return
	}
	p := &published{Executed: block, bytes: lagBlockBytes + int(block.Bytes) + lagTxBytes*len(block.Txs) + block.Response.Size()}
	p.hashes = sync.OnceValue(func() []string {
		hashes := make([]string, len(block.Txs))
		for i, tx := range block.Txs {
			hashes[i] = fmt.Sprintf("%X", types.Tx(tx).Hash())
		}
		return hashes
	})
	for client, subscriptions := range e.byClient {
		for query, sub := range subscriptions {
			if sub.bytes > 0 && sub.bytes+p.bytes > maxLagBytes {
				e.remove(client, query, errLagging)
				continue
			}
			sub.queue, sub.bytes = append(sub.queue, p), sub.bytes+p.bytes
			sub.filled.Ring()
		}
	}
}

func (e *Events) add(ctx context.Context, client, query string) (*subscription, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.byClient[client][query] != nil {
		return nil, cmtpubsub.ErrAlreadySubscribed
	}
	if e.byClient == nil {
		e.byClient = map[string]map[string]*subscription{}
	}
	if e.byClient[client] == nil {
		e.byClient[client] = map[string]*subscription{}
	}
	sub := &subscription{filled: notify.NewBell()}
	sub.ctx, sub.cancel = context.WithCancelCause(ctx)
	e.byClient[client][query] = sub
	return sub, nil
}

// counts returns how many clients have subscriptions, and how many one of them has.
func (e *Events) counts(client string) (clients, own int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.byClient), len(e.byClient[client])
}

// end ends those of a client's subscriptions that a filter picks, and reports whether there were any.
func (e *Events) end(client string, reason error, picks func(query string, sub *subscription) bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	found := false
	for query, sub := range e.byClient[client] {
		if picks(query, sub) {
			e.remove(client, query, reason)
			found = true
		}
	}
	return found
}

func (e *Events) remove(client, query string, reason error) {
	sub := e.byClient[client][query]
	sub.cancel(reason)
	sub.queue = nil
	if delete(e.byClient[client], query); len(e.byClient[client]) == 0 {
		delete(e.byClient, client)
	}
}

// next waits for a subscription's next block.
func (e *Events) next(sub *subscription) (*published, error) {
	for sub.ctx.Err() == nil {
		e.mu.Lock()
		var p *published
		if len(sub.queue) > 0 {
			p, sub.queue[0], sub.queue = sub.queue[0], nil, sub.queue[1:]
			sub.bytes -= p.bytes
		}
		e.mu.Unlock()
		if p != nil {
			return p, nil
		}
		select {
		case <-sub.filled:
		case <-sub.ctx.Done():
		}
	}
	return nil, context.Cause(sub.ctx)
}
