package blocks

import (
	"fmt"

	"github.com/eavid/eavid/internal/pb"
)

// A block H hands validator updates to CometBFT, which lets the new set sign from H+2 on. So H+1
// ends the epoch. Both H+1 and H+2 follow a precommit of the old set, and have no votes.

// paused reports whether the next block can have no votes.
func (c *Chain) paused() bool { return c.Height() < c.state.Info.PausedUntil }

// follow takes one step towards a reconfiguration. One that is out of reach is passed over.
func (c *Chain) follow(encoded []byte, effect *Effect) {
	var reconfig pb.Reconfig
	info, from := &c.state.Info, c.Reconfig()
	if reconfig.Unmarshal(encoded) != nil || reconfig.Height <= info.ReconfigHeight {
		return
	}
	next, err := step(c.state.Params, from, reconfig)
	if err != nil || sameMembers(next, reconfig) && sameConsensus(next, reconfig) {
		info.ReconfigHeight = reconfig.Height
	}
	switch {
	case err != nil:
	case !sameConsensus(from, next):
		// The limit on extensions may change, and those for this block were checked against the old.
		_, c.state.Committee.MaxAttestations, _ = fit(c.state.Params, next) // It has passed in step.
		info.Consensus, info.PausedUntil = next.Consensus, c.Height()+1
		update := next.Consensus
		update.Abci = nil
		effect.Consensus = &update
	case !sameMembers(from, next):
		info.Successors, info.PausedUntil = next.Members, c.Height()+2
		effect.Validators = difference(from.Members, next.Members)
	}
}

// turn ends the epoch. Validators that stay keep their identity and go on with their sequence numbers
// in a new generation. Those that join can be recorded only from what they sign from now on.
func (c *Chain) turn(effect *Effect) error {
	s := &c.state
	roster, attestations, err := fit(s.Params, pb.Reconfig{Members: s.Info.Successors, Consensus: s.Info.Consensus})
	if err != nil {
		return fmt.Errorf("the next committee: %w", err)
	}
	effect.Closed = &pb.Epoch{Committee: s.Committee, Lanes: s.Ordering.Lanes, LastHeight: c.Height()}
	lanes := make([]pb.Lane, len(roster.keys))
	for member := range lanes {
		lane := &lanes[member]
		lane.IdentityHeight = c.Height()
		if old, stays := c.Member(roster.Address(member)); stays {
			if *lane = s.Ordering.Lanes[old]; lane.Identity != nil {
				lane.Generation = uint64(c.Height())
			}
		}
	}
	s.Committee = pb.Committee{
		Epoch: c.Epoch() + 1, Members: s.Info.Successors, MaxAttestations: attestations, FirstHeight: c.Height() + 1,
	}
	c.Roster, s.Ordering.Lanes, s.Info.Successors = roster, lanes, nil
	return nil
}
