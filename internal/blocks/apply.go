package blocks

import (
	"cmp"
	"encoding/binary"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/eavid/eavid/internal/pb"
)

// Effect is what a block does.
type Effect struct {
	// Chain is the state after the block.
	Chain *Chain
	// Batches are ordered, in the order of execution.
	Batches []pb.Batch
	// Opened are the first ids of new lane generations, which open after the batches.
	Opened []pb.BatchID
	// Recorded is set if any identity has changed.
	Recorded bool
	// Validators and Consensus are updates for CometBFT.
	Validators []abci.ValidatorUpdate
	Consensus  *cmtproto.ConsensusParams
	// Closed is the epoch that the block ends, if any.
	Closed *pb.Epoch
}

// Apply returns the effect of the next block. It does not check signatures: a decided block has
// passed Verify on a correct validator.
func (c *Chain) Apply(txs [][]byte) (Effect, error) {
	votes, err := c.parseVotes(txs)
	if err != nil {
		return Effect{}, err
	}
	next := *c
	next.state.Ordering.Height++
	next.state.Ordering.Lanes = slices.Clone(c.state.Ordering.Lanes)
	effect := Effect{Chain: &next}
	if len(c.state.Info.Successors) > 0 {
		err := next.turn(&effect)
		return effect, err
	}

	for _, attested := range votes.Executions { // By rising height.
		if attested.Execution.Height > next.state.Checkpoint.Height && c.attested(votes, attested.Voters) {
			next.state.Checkpoint = attested.Execution
		}
	}
	if !next.Backlogged() {
		effect.Batches = next.order(votes)
	}

	for _, in := range votes.Introductions {
		next.record(int(in.Validator), &in.Identity, in.Height, &effect)
	}
	for _, voter := range votes.Voters {
		if voter.Identity != nil {
			next.record(int(voter.Validator), voter.Identity, c.Height(), &effect)
		}
	}
	for member := range c.keys {
		if id := next.Next(member); id.Generation != c.Next(member).Generation {
			effect.Opened = append(effect.Opened, id)
		}
	}
	if c.state.Params.RetainHeights > 0 {
		next.settle(votes)
	}
	if len(votes.Reconfig) > 0 {
		next.follow(votes.Reconfig, &effect)
	}
	return effect, nil
}

// Idle reports whether the block does nothing that anyone waits for.
func (e Effect) Idle() bool {
	return len(e.Batches) == 0 && !e.Recorded && e.Chain.Height() > e.Chain.state.Info.PausedUntil
}

// settle notes what the voters have executed. Earlier votes count too, or one slow validator in each
// commit would hold retention back.
func (c *Chain) settle(votes *pb.Votes) {
	ordering := &c.state.Ordering
	for _, voter := range votes.Voters {
		ordering.Lanes[voter.Validator].ExecutedHeight = min(voter.ExecutedHeight, c.Height())
	}
	members := make([]int, len(ordering.Lanes))
	for i := range members {
		members[i] = i
	}
	slices.SortFunc(members, func(a, b int) int {
		return cmp.Compare(ordering.Lanes[b].ExecutedHeight, ordering.Lanes[a].ExecutedHeight)
	})
	var stake int64
	for _, member := range members {
		if stake += c.committee.Stake(member); c.committee.OverTwoThirds(stake) {
			ordering.SettledHeight = max(ordering.SettledHeight, ordering.Lanes[member].ExecutedHeight)
			return
		}
	}
}

// attested reports whether voters hold over 1/3 of the stake, and so include a correct validator.
func (c *Chain) attested(votes *pb.Votes, voters bitmap) bool {
	var stake int64
	for voter := range voters.all() {
		stake += c.committee.Stake(int(votes.Voters[voter].Validator))
	}
	return c.committee.OverOneThird(stake)
}

// order takes the attested batches that continue their lanes. The lanes take turns until the block
// is full. The history picks the first, since it moves only when a block orders something. Were it
// the height, a proposer could starve a lane by leaving out the votes whenever that lane is first.
func (c *Chain) order(votes *pb.Votes) []pb.Batch {
	ordering := &c.state.Ordering
	ready := make([][]pb.Batch, len(c.keys))
	for _, attested := range votes.Batches { // By rising id.
		batch := attested.Batch
		if c.checkBatch(batch) != nil {
			continue
		}
		want := c.Next(int(batch.ID.Lane))
		want.Sequence += uint64(len(ready[want.Lane]))
		if batch.ID == want && want.Generation != 0 && c.attested(votes, attested.Voters) {
			ready[want.Lane] = append(ready[want.Lane], batch)
		}
	}

	var ordered []pb.Batch
	first := int(binary.BigEndian.Uint64(ordering.History[:]) % uint64(len(ready)))
	room := c.state.Params.MaxBlockPayloadBytes
	for took := true; took; {
		took = false
		for turn := range ready {
			lane := (first + turn) % len(ready)
			if len(ready[lane]) == 0 || ready[lane][0].Bytes(c.committee.Code()) > room {
				continue
			}
			batch := ready[lane][0]
			size := batch.Bytes(c.committee.Code())
			ready[lane], ordered, room, took = ready[lane][1:], append(ordered, batch), room-size, true
			ordering.Lanes[lane].NextSequence++
			ordering.OrderedBytes += size
			ordering.History = pb.Sum("eavid history", ordering.History[:], pb.Encode(&batch))
		}
	}
	return ordered
}

// record takes an identity signed at a height into a member's lane, if it supersedes the old one.
func (c *Chain) record(member int, identity *pb.Identity, height int64, effect *Effect) {
	if !c.Supersedes(member, identity, height) {
		return
	}
	lane := &c.state.Ordering.Lanes[member]
	if lane.Identity == nil || lane.Identity.Nonce != identity.Nonce {
		lane.Generation, lane.NextSequence = uint64(c.Height()), identity.FirstSequence
	}
	lane.Identity, lane.IdentityHeight = identity, height
	effect.Recorded = true
}
