// Package retention deletes old heights from every store of a node, if the chain has that turned on.
package retention

import (
	"context"
	"fmt"
	"time"

	"github.com/eavid/eavid/abci/internal/ledger"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

const (
	interval = time.Second
	// stepHeights bounds the heights in one deletion.
	stepHeights = 256
)

// Fragments is the dispersal layer.
type Fragments interface {
	// Needs returns the lowest height that it still has to read from the ledger, if any.
	Needs() (int64, bool, error)
	Expire([]*pb.Entry) error
}

// Config is what a node stores. CometBFT's own blocks follow the ledger.
type Config struct {
	Ledger    *ledger.Ledger
	Fragments Fragments
	// Executed returns the last height that the app has committed.
	Executed func() int64
	// ExpireResults deletes those below a height.
	ExpireResults func(height int64) error
}

// Run deletes until ctx ends or a store fails.
func Run(ctx context.Context, cfg Config) error {
	for cfg.Ledger.Chain().State().Params.RetainHeights > 0 && notify.Pause(ctx, interval) {
		for more := true; more; {
			var err error
			if more, err = step(ctx, cfg); err != nil {
				return fmt.Errorf("retention: %w", err)
			}
		}
	}
	return nil
}

// step reports whether there is more to delete. The ledger comes last, since it says what the other
// stores have to delete after a crash.
func step(ctx context.Context, cfg Config) (bool, error) {
	chain := cfg.Ledger.Chain()
	keep := min(chain.RetainedHeight(), cfg.Executed()-chain.State().Params.RetainHeights+1)
	needed, limited, err := cfg.Fragments.Needs()
	if limited {
		keep = min(keep, needed)
	}
	var entries []*pb.Entry
	height := cfg.Ledger.Base()
	for ; err == nil && height < keep && len(entries) < stepHeights; height++ {
		var entry *pb.Entry
		entry, err = cfg.Ledger.Entry(ctx, height)
		entries = append(entries, entry)
	}
	if err != nil || len(entries) == 0 {
		return false, err
	}
	if err := cfg.ExpireResults(height); err != nil {
		return false, err
	}
	if err := cfg.Fragments.Expire(entries); err != nil {
		return false, err
	}
	return height < keep, cfg.Ledger.Expire(entries)
}
