package consensus

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

// The journal may be an old copy, whose original has had other batches ordered under the same ids. So the
// mempool hears that a batch is ordered only once the roots agree, and is renewed whenever they do not.

// maxDisplaced is how often a nonce of this run's may lose its place before the node gives way.
const maxDisplaced = 2

// laneState is what the App keeps about its own lane.
type laneState struct {
	recalled  bool // The mempool has heard what the ledger had at the start.
	displaced int

	mu        sync.Mutex
	dispersed map[uint64]pb.Batch // By sequence number, until ordered.
}

// OwnLane returns the first unordered id of this validator's lane, if the lane belongs to its
// present journal.
func (a *App) OwnLane(chain *chainstate.Chain) (pb.BatchID, bool) {
	self, ok := a.ownLane(chain.Roster(), chain.State().Ordering.Lanes)
	return chain.Next(self), ok
}

func (a *App) ownLane(roster *chainstate.Roster, lanes []pb.Lane) (int, bool) {
	self, ok := roster.Member(a.cfg.Address)
	if !ok {
		return 0, false
	}
	return self, lanes[self].Identity != nil && lanes[self].Identity.Nonce == a.cfg.Mempool.Nonce()
}

// Dispersed notes what one of the mempool's batches was coded to, which saves coding it again.
func (a *App) Dispersed(batch dispersal.Batch) {
	a.lane.mu.Lock()
	defer a.lane.mu.Unlock()
	if a.lane.dispersed == nil {
		a.lane.dispersed = map[uint64]pb.Batch{}
	}
	a.lane.dispersed[batch.ID.Sequence] = chainstate.BatchMessage(batch)
}

// isOwn reports whether an ordered batch is the one that the mempool has under its sequence number.
func (a *App) isOwn(roster *chainstate.Roster, batch pb.Batch) bool {
	a.lane.mu.Lock()
	dispersed := a.lane.dispersed[batch.ID.Sequence]
	a.lane.mu.Unlock()
	if dispersed == batch {
		return true
	}
	payload := a.cfg.Mempool.Payload(batch.ID.Sequence)
	if payload == nil {
		return false
	}
	encoding, err := roster.Committee().Code().Encode(payload)
	return err == nil && pb.NewBatch(batch.ID, batch.Epoch, encoding.Commitment()) == batch
}

// Renew has the mempool carry its transactions into a new generation, unless it is at that already.
func (a *App) Renew(chain *chainstate.Chain, cause string) {
	var ordered uint64
	if next, open := a.OwnLane(chain); open {
		ordered = next.Sequence
	}
	a.renew(ordered, cause)
}

func (a *App) renew(ordered uint64, cause string) {
	if !a.cfg.Mempool.Standing().Renewing {
		a.cfg.Logger.Warn("the journal may be an old copy: carrying its transactions into a new generation", "cause", cause)
		a.cfg.Mempool.Renew(ordered)
	}
}

// tellMempool passes on the block that is about to be committed, if there is one, and the state after it.
func (a *App) tellMempool(chain *chainstate.Chain) error {
	_, member := chain.Member(a.cfg.Address)
	a.cfg.Mempool.SetForwarding(!member)
	if a.entry == nil {
		return nil
	}
	before := a.cfg.Ledger.Chain()
	if !a.lane.recalled { // The ledger was empty at the start, and may have got a snapshot since.
		if err := a.recallLane(before); err != nil {
			return err
		}
	}
	if err := a.checkBatches(before, chain); err != nil {
		return err
	}
	unordered := a.cfg.Mempool.FirstUnordered()
	a.lane.mu.Lock()
	maps.DeleteFunc(a.lane.dispersed, func(sequence uint64, _ pb.Batch) bool { return sequence < unordered })
	a.lane.mu.Unlock()
	return a.checkGeneration(before, chain)
}

func (a *App) checkBatches(before, after *chainstate.Chain) error {
	self, member := before.Member(a.cfg.Address)
	_, open := a.OwnLane(before)
	for _, batch := range a.entry.Batches {
		if !member || int(batch.ID.Lane) != self {
			continue
		}
		standing, sequence := a.cfg.Mempool.Standing(), batch.ID.Sequence
		switch unordered := a.cfg.Mempool.FirstUnordered(); {
		case standing.Renewing || open && sequence < unordered:
		case !open:
			if standing.Inherited && after.Height() > standing.Floor {
				a.renew(0, "the chain has ordered a batch of this validator's from another journal")
			}
		case sequence > unordered || !a.isOwn(before.Roster(), batch):
			a.renew(sequence+1, "the chain has ordered another batch as "+batch.ID.Label())
		default:
			if err := a.cfg.Mempool.Ordered(after.Height(), sequence+1); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkGeneration looks at an identity that the block has recorded. Only this validator's key can sign one.
func (a *App) checkGeneration(before, after *chainstate.Chain) error {
	self, member := after.Member(a.cfg.Address)
	if !member || !slices.ContainsFunc(a.entry.Opened, func(id pb.BatchID) bool { return int(id.Lane) == self }) {
		return nil
	}
	last, wasOpen := a.OwnLane(before)
	switch next, open := a.OwnLane(after); {
	case open && next.Sequence > a.cfg.Mempool.FirstUnordered():
		a.renew(0, "the chain has opened the lane beyond the journal's batches")
	case wasOpen && !open:
		if standing := a.cfg.Mempool.Standing(); standing.Fresh || standing.Renewing {
			a.lane.displaced++
		}
		if a.lane.displaced >= maxDisplaced {
			return errors.New("another node runs with this validator's keys, and keeps taking its lane: " +
				"stop that one, and start this one again as it is")
		}
		a.renew(last.Sequence, "the chain has recorded another journal for this validator")
	}
	return nil
}
