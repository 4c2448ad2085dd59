// Package forward passes the transactions of a node that is no validator on to one that is, in order.
package forward

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/log"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/mempool"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
)

const (
	retryPause = 100 * time.Millisecond
	// patience is how long a validator may leave the oldest transaction unexecuted, while this node
	// is within nearHeights of the chain. Then the next one gets all that is left.
	patience    = 15 * time.Second
	nearHeights = 8
	// syncTimeout is how long a node waits for its blocks to reach what a validator has executed.
	syncTimeout = 5 * time.Second
)

var errNewEpoch = errors.New("the committee has changed")

// Executor is this node's execution.
type Executor interface {
	Height() int64
	AwaitCommitted(context.Context, int64) error
}

// Config is the fixed input of a Forwarder.
type Config struct {
	Ledger   *ledger.Ledger
	Mempool  *mempool.Mempool
	Executor Executor
	// Address is that of this node's validator key.
	Address []byte
	Client  func(transport.Peer) *transport.Client
	Logger  log.Logger
}

// Forwarder is both sides of forwarding.
type Forwarder struct {
	cfg      Config
	patience time.Duration
}

// New returns a forwarder, which sends nothing until Run.
func New(cfg Config) *Forwarder { return &Forwarder{cfg: cfg, patience: patience} }

func (f *Forwarder) isMember(chain *blocks.Chain) bool {
	_, ok := chain.Member(f.cfg.Address)
	return ok
}

// Run forwards whenever the node is outside the committee, until ctx ends. It stays with one
// validator for as long as that works.
func (f *Forwarder) Run(ctx context.Context) error {
	target := rand.N(len(f.cfg.Ledger.Chain().State().Ordering.Lanes)) //nolint:gosec // Spreads the load.
	var address []byte
	for notify.Pause(ctx, retryPause) {
		chain := f.cfg.Ledger.Chain()
		if f.cfg.Mempool.Empty() || f.isMember(chain) {
			continue
		}
		if same, ok := chain.Member(address); ok {
			target = same
		} else {
			target = (target + 1) % chain.Committee().Size()
		}
		address = chain.Address(target)
		if err := f.session(ctx, chain, target); !errors.Is(err, errNewEpoch) {
			f.cfg.Logger.Debug("forwarding to the next validator", "after", chain.Address(target), "cause", err)
			address = nil
		}
	}
	return nil
}

// session sends one validator all that has yet to execute, and then each new batch.
func (f *Forwarder) session(parent context.Context, chain *blocks.Chain, target int) error {
	ctx, cancel := context.WithCancelCause(parent)
	go func() { cancel(f.watch(ctx, chain.Epoch())) }()
	client, err := f.client(chain, target)
	if err == nil {
		err = f.catchUp(ctx, chain, client)
	}
	for sequence := uint64(0); err == nil; sequence++ {
		sequence = max(sequence, f.cfg.Mempool.FirstUnordered())
		var txs [][]byte
		if txs, err = f.cfg.Mempool.Offer(ctx, sequence); errors.Is(err, mempool.ErrExecuted) {
			err = nil
		}
		if len(txs) > 0 {
			if txs, err = f.send(ctx, chain, client, txs); len(txs) > 0 && err == nil {
				f.appeal(ctx, chain, target, sequence, txs)
			}
		}
	}
	cancel(err)
	return context.Cause(ctx)
}

func (f *Forwarder) client(chain *blocks.Chain, member int) (*transport.Client, error) {
	identity := f.cfg.Ledger.Chain().IdentityOf(chain.Address(member))
	if identity == nil {
		return nil, errors.New("it has not announced itself")
	}
	return f.cfg.Client(transport.Peer{Key: identity.NodeKey, Address: identity.Address}), nil
}

// catchUp executes what the validator has, so that nothing is sent again that has executed meanwhile.
func (f *Forwarder) catchUp(ctx context.Context, chain *blocks.Chain, client *transport.Client) error {
	reply, err := client.Request(ctx, &pb.Request{})
	if err != nil {
		return err
	}
	if reply.Status.Epoch != chain.Epoch() {
		return fmt.Errorf("it is in epoch %d, and this node in %d", reply.Status.Epoch, chain.Epoch())
	}
	brief, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	if _, err := f.cfg.Ledger.Entry(brief, reply.Status.ExecutedHeight); err != nil {
		return err
	}
	return f.cfg.Executor.AwaitCommitted(ctx, f.cfg.Ledger.Height())
}

// watch returns when a session has to end.
func (f *Forwarder) watch(ctx context.Context, epoch uint64) error {
	first, since := f.cfg.Mempool.FirstUnordered(), time.Now()
	for notify.Pause(ctx, retryPause) {
		switch now := f.cfg.Mempool.FirstUnordered(); {
		case f.cfg.Ledger.Chain().Epoch() != epoch:
			return errNewEpoch
		case now != first || f.cfg.Mempool.Empty() || f.cfg.Ledger.Height()-f.cfg.Executor.Height() > nearHeights:
			first, since = now, time.Now()
		case time.Since(since) > f.patience:
			return fmt.Errorf("nothing has executed for %s", f.patience)
		}
	}
	return ctx.Err()
}

// send returns the transactions that the validator has refused.
func (f *Forwarder) send(ctx context.Context, chain *blocks.Chain, client *transport.Client, txs [][]byte) (rest [][]byte, _ error) {
	for redialed := false; len(txs) > 0; {
		request := &pb.Request_Forward{Epoch: chain.Epoch(), ExecutedHeight: f.cfg.Executor.Height(), Payload: payload.New()}
		for _, tx := range txs {
			request.Payload = payload.Append(request.Payload, tx)
		}
		reply, err := client.Request(ctx, &pb.Request{Forward: request})
		if err != nil && !redialed { // An idle connection may have ended just then.
			redialed = true
			continue
		}
		if err != nil {
			return nil, err
		}
		verdicts := reply.Taken[:min(len(reply.Taken), len(txs))]
		for i, verdict := range verdicts {
			if verdict == refused {
				rest = append(rest, txs[i])
			}
		}
		if txs = txs[len(verdicts):]; len(txs) > 0 && !notify.Pause(ctx, retryPause) {
			return nil, ctx.Err()
		}
	}
	return rest, nil
}

// appeal offers the other validators what one has refused of a batch. It gives up once over 1/3 of
// the stake has refused, since a correct validator is then among them.
func (f *Forwarder) appeal(ctx context.Context, chain *blocks.Chain, first int, sequence uint64, txs [][]byte) {
	committee := chain.Committee()
	stake := committee.Stake(first)
	for i := 1; i < committee.Size() && len(txs) > 0 && !committee.OverOneThird(stake); i++ {
		member := (first + i) % committee.Size()
		client, err := f.client(chain, member)
		if err != nil {
			continue
		}
		txs = f.awaitTaken(ctx, sequence, txs)
		brief, cancel := context.WithTimeout(ctx, syncTimeout)
		rest, err := f.send(brief, chain, client, txs)
		if cancel(); err == nil {
			txs, stake = rest, stake+committee.Stake(member)
		}
	}
	if len(txs) > 0 && committee.OverOneThird(stake) {
		f.cfg.Logger.Warn("the validators' CheckTx refuses transactions that this node has accepted: dropping them", "txs", len(txs))
		f.cfg.Mempool.Abandon(txs)
	}
}

// awaitTaken waits until the refused transactions are all that is left up to their batch, and returns
// those that have yet to execute, or none if ctx ends. A faulty validator could otherwise hold one
// back, and have correct ones refuse the next for the gap in its nonces.
func (f *Forwarder) awaitTaken(ctx context.Context, sequence uint64, rest [][]byte) [][]byte {
	isRefused := map[string]bool{}
	for _, tx := range rest {
		isRefused[string(tx)] = true
	}
	for again := true; again; again = notify.Pause(ctx, retryPause) {
		if f.cfg.Mempool.FirstUnordered() < sequence {
			continue
		}
		left, _ := f.cfg.Mempool.Offer(ctx, sequence) // None after an error.
		if !slices.ContainsFunc(left, func(tx []byte) bool { return !isRefused[string(tx)] }) {
			return left
		}
	}
	return nil
}
