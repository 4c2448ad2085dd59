package consensus

import (
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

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
	return self, lanes[self].Identity != nil && lanes[self].Identity.Nonce == a.cfg.Identity.Nonce
}

func (a *App) tellMempool(chain *chainstate.Chain) error {
	_, member := chain.Member(a.cfg.Address)
	a.cfg.Mempool.SetForwarding(!member)
	if next, ok := a.OwnLane(chain); ok {
		return a.cfg.Mempool.Ordered(chain.Height(), next.Sequence)
	}
	return nil
}

// recallLane tells the mempool how far its lane had come when the validator last left the committee.
func (a *App) recallLane(chain *chainstate.Chain) error {
	first, err := a.cfg.Ledger.FirstEpoch()
	if _, open := a.OwnLane(chain); open || err != nil || a.cfg.Mempool.Empty() {
		return err
	}
	for number := chain.Epoch(); number > first; number-- {
		epoch, err := a.cfg.Ledger.Epoch(number - 1)
		if err != nil {
			return err
		}
		if self, ok := a.ownLane(epoch.Roster, epoch.Record.Lanes); ok {
			return a.cfg.Mempool.Ordered(epoch.Record.LastHeight, epoch.Record.Lanes[self].NextSequence)
		}
	}
	return nil
}
