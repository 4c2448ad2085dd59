// Package keeper is a chain's dispersal layer. It outlasts committees: it runs an engine for each one
// that has this node as a member, fetches the batches of any other, and stores the fragments that pass
// to this node when validators leave.
package keeper

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/scrub"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

// Executor is this node's execution.
type Executor interface {
	Height() int64
	AwaitCommitted(context.Context, int64) error
}

// Config is the fixed input of a Keeper.
type Config struct {
	Ledger   *ledger.Ledger
	Executor Executor
	Disk     disk.Disk
	Dir      string
	// Address is that of this node's validator key, whether or not that is in the committee.
	Address []byte
	// Endpoint needs no Network, Requests or Logger.
	Endpoint            transport.EndpointConfig
	GuestConnections    int
	GuestBytesPerSecond int64
	Stagger             bool
	CacheBytes          int64
	// Feed disperses this validator's batches through an engine, until ctx ends.
	Feed func(ctx context.Context, e *engine.Engine) error
	// Take answers a node that forwards transactions.
	Take   func(context.Context, *pb.Request_Forward) ([]byte, error)
	Logger *slog.Logger
}

// Keeper is safe for concurrent use.
type Keeper struct {
	cfg      Config
	store    *store.Store
	scrubber *scrub.Scrubber
	endpoint *transport.Endpoint
	seating  seating
	// Forwarding has connections of its own, since it may wait for the app.
	holders, takers *contacts

	term     atomic.Pointer[term] // nil until Run.
	turned   notify.Broadcast
	handover atomic.Pointer[uint64] // The last epoch in which this node has stored all that is its duty.
	survey   atomic.Pointer[survey]
}

// Open opens the store and begins to answer requests. The ledger must be initialised.
func Open(cfg Config) (*Keeper, error) {
	state := cfg.Ledger.Chain().State()
	k := &Keeper{cfg: cfg, seating: seating{ledger: cfg.Ledger}}
	endpoint := cfg.Endpoint
	endpoint.Network, endpoint.Logger = pb.Sum("eavid chain", []byte(state.Info.ChainID), pb.Encode(&state.Params)), cfg.Logger
	endpoint.Requests = &transport.RequestConfig{
		MaxRequestBytes:     int(state.Params.MaxBatchBytes) + requestOverheadBytes,
		MaxReplyBytes:       maxExpansion*int(state.Params.MaxBatchBytes) + replyOverheadBytes,
		IsValidator:         k.isValidator,
		Answer:              k.answer,
		GuestConnections:    cfg.GuestConnections,
		GuestBytesPerSecond: cfg.GuestBytesPerSecond,
	}
	var err error
	if k.store, err = store.Open(cfg.Disk, cfg.Dir, pb.Sum("eavid store", endpoint.Network[:], cfg.Address)); err != nil {
		return nil, err
	}
	k.scrubber = scrub.New(k.store, cfg.Logger)
	if k.endpoint, err = transport.OpenEndpoint(endpoint); err != nil {
		return nil, errors.Join(err, k.store.Close())
	}
	k.holders, k.takers = newContacts(k.endpoint), newContacts(k.endpoint)
	return k, nil
}

// Run works until ctx ends or the disk fails.
func (k *Keeper) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return k.follow(ctx) })
	group.Go(func() error { return k.scrubber.Run(ctx, k.Retrieve) })
	group.Go(func() error { return k.keepHandover(ctx) })
	group.Go(func() error { return k.keepSurvey(ctx) })
	return group.Wait()
}

// Close releases the listener and the files, after Run has returned.
func (k *Keeper) Close() error {
	k.endpoint.Close()
	return k.store.Close()
}

func (k *Keeper) isValidator(key ed25519.PublicKey) bool {
	return slices.ContainsFunc(k.cfg.Ledger.Chain().State().Ordering.Lanes, func(lane pb.Lane) bool {
		return key.Equal(peerOf(lane).Key)
	})
}

// Client returns the connection on which to forward transactions to a validator.
func (k *Keeper) Client(peer transport.Peer) *transport.Client { return k.takers.of(peer).Client }

// Fragments returns the intact runs that this node stores of a batch.
func (k *Keeper) Fragments(batch pb.Batch) ([]pb.Run, error) { return k.scrubber.Runs(batch, true) }

// Needs returns the lowest height that a restart would have to apply again, if there is one.
func (k *Keeper) Needs() (int64, bool, error) {
	progress, err := k.store.Progress()
	return int64(progress.Position) + 1, len(progress.Next) > 0, err
}

// Expire deletes the fragments of the ledger's lowest entries, and all before them.
func (k *Keeper) Expire(entries []*pb.Entry) error {
	var last []pb.BatchID
	var epoch uint64
	for _, entry := range entries {
		for _, batch := range entry.Batches {
			last = slices.DeleteFunc(last, func(id pb.BatchID) bool { return id.Lane == batch.ID.Lane })
			last = append(last, batch.ID)
		}
		if entry.Closed != nil {
			epoch = entry.Closed.Committee.Epoch + 1
		}
	}
	if len(last) == 0 && epoch == 0 {
		return nil
	}
	k.seating.forget(epoch)
	if err := k.store.Expire(last, epoch); err != nil {
		return store.Failed(err)
	}
	return nil
}
