package consensus

import (
	"fmt"
	"time"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/p2p"
	sm "github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/abci/internal/turns"
)

// linkingHeights is how long the links of a new epoch may take to come up.
const linkingHeights = 4

// AdaptTimeouts has the App shorten CometBFT's waits for proposers that are down. Call it before CometBFT starts.
func (a *App) AdaptTimeouts(live *config.ConsensusConfig, states sm.Store, peers p2p.IPeerSet) {
	a.turns, a.states, a.peers = turns.New(live, a.cfg.Address), states, peers
}

// anyPeer goes by the heights that the peers say they are deciding. One that is in block sync says nothing.
func (a *App) anyPeer(at func(height int64) bool) (found bool) {
	a.peers.ForEach(func(peer p2p.Peer) {
		if state, ok := peer.Get(types.PeerStateKey).(interface{ GetHeight() int64 }); ok {
			height := state.GetHeight()
			found = found || height > 0 && at(height)
		}
	})
	return found
}

func (a *App) peerBehind() bool {
	return a.anyPeer(func(height int64) bool { return height < a.next.Height()-1 })
}

// nextTurn is called in Commit, when CometBFT has stored the state before the block.
func (a *App) nextTurn() error {
	if a.turns == nil {
		return nil
	}
	state, err := a.states.Load()
	if err != nil {
		return fmt.Errorf("reading CometBFT's state: %w", err)
	}
	if state.NextValidators.IsNilOrEmpty() { // Its store has closed.
		return nil
	}
	var linked []bool
	if node := a.dispersal.Load(); node != nil && a.next.Height() >= a.next.State().Committee.FirstHeight+linkingHeights {
		linked = (*node).Linked(a.next.Epoch())
	}
	a.turns.Committed(turns.Block{
		At: time.Now(), Time: a.entry.Block.Time, LastCommit: a.entry.Block.DecidedLastCommit, Next: state.NextValidators, Idle: a.longIdle(a.next),
		PeerBehind: a.peerBehind,
		Link: func(validator []byte) turns.Link {
			switch member, ok := a.next.Member(validator); {
			case !ok || linked == nil:
				return turns.Unknown
			case linked[member]:
				return turns.Up
			}
			return turns.Down
		},
	})
	return nil
}
