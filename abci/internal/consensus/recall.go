package consensus

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/eavid/eavid/abci/internal/ledger"
	"github.com/eavid/eavid/internal/chainstate"
)

// recallLane tells the mempool how far its lane has come, or had when the validator last left the committee.
func (a *App) recallLane(chain *chainstate.Chain) error {
	a.lane.recalled = true
	standing := a.cfg.Mempool.Standing()
	first, err := a.cfg.Ledger.FirstEpoch()
	if err != nil || standing.Renewing {
		return err
	}
	if next, open := a.OwnLane(chain); open {
		return a.recallBatches(chain.Height(), next.Sequence)
	}
	for number := chain.Epoch() + 1; number > first && standing.Inherited; number-- {
		epoch, err := a.cfg.Ledger.Epoch(number - 1)
		if err != nil {
			return err
		}
		last := cmp.Or(epoch.Record.LastHeight, chain.Height())
		self, own := a.ownLane(epoch.Roster, epoch.Record.Lanes)
		if own {
			return a.recallBatches(last, epoch.Record.Lanes[self].NextSequence)
		}
		if _, member := epoch.Member(a.cfg.Address); member && epoch.Record.Lanes[self].Identity != nil && last > standing.Floor {
			a.renew(0, "the chain has recorded another journal for this validator")
			break
		}
	}
	return nil
}

// recallBatches checks the lane's batches below next against the ledger, from a height down.
func (a *App) recallBatches(height int64, next uint64) error {
	standing, unordered, unchecked := a.cfg.Mempool.Standing(), a.cfg.Mempool.FirstUnordered(), next
	if next > standing.Sealed {
		a.renew(next, "the chain has ordered more batches than the journal has")
		return nil
	}
	for at := height; unchecked > unordered && at > standing.Floor; at-- {
		entry, err := a.cfg.Ledger.Entry(context.Background(), at) // It is there, so this does not wait.
		if errors.Is(err, ledger.ErrGone) {
			if unchecked <= standing.Proven {
				unchecked = unordered
			}
			break
		} else if err != nil {
			return err
		}
		for _, batch := range slices.Backward(entry.Batches) {
			epoch, err := a.cfg.Ledger.Epoch(batch.Epoch)
			if err != nil {
				return err
			}
			if self, member := epoch.Member(a.cfg.Address); !member || int(batch.ID.Lane) != self || unchecked == unordered {
				continue
			}
			if unchecked--; batch.ID.Sequence != unchecked || !a.isOwn(epoch.Roster, batch) {
				a.renew(next, "the chain has ordered another batch as "+batch.ID.Label())
				return nil
			}
		}
	}
	if unchecked > unordered {
		a.renew(next, "the ledger does not show that the ordered batches are the journal's")
		return nil
	}
	return a.cfg.Mempool.Ordered(height, next)
}
