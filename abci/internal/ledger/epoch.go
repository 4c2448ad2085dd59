package ledger

import (
	"fmt"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

const cachedEpochs = 16

// Epoch is a committee with its lanes: as they are now, or were when it closed.
type Epoch struct {
	*chainstate.Roster
	Record pb.Epoch
}

// Epoch returns one from FirstEpoch to the chain's.
func (l *Ledger) Epoch(number uint64) (*Epoch, error) {
	chain := l.Chain()
	if state := chain.State(); number == chain.Epoch() {
		return &Epoch{Roster: chain.Roster(), Record: pb.Epoch{Committee: state.Committee, Lanes: state.Ordering.Lanes}}, nil
	}
	if epoch, ok := l.epochs.Get(number); ok {
		return epoch, nil
	}
	epoch := &Epoch{}
	found, err := l.db.Load(disk.Key(epochPrefix, number), &epoch.Record)
	if err == nil && !found {
		err = fmt.Errorf("epoch %d: %w", number, ErrGone)
	}
	if err == nil {
		epoch.Roster, err = chainstate.NewRoster(chain.State().Params.Mode, epoch.Record.Committee.Members)
	}
	if err != nil {
		return nil, err
	}
	l.epochs.Add(number, epoch)
	return epoch, nil
}

// FirstEpoch returns that of the lowest entry.
func (l *Ledger) FirstEpoch() (uint64, error) {
	current := l.Chain().Epoch()
	first, found, err := l.db.First(epochPrefix)
	if !found {
		return current, err
	}
	return min(first, current), err
}
