package blocks

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/eavid/eavid/internal/pb"
)

// Verify reports whether txs are valid as the transactions of the next block.
func (c *Chain) Verify(txs [][]byte) error {
	votes, err := c.parseVotes(txs)
	if err != nil || len(votes.Voters) == 0 {
		return err
	}
	extensions := make([]pb.Extension, len(votes.Voters))
	for _, attested := range votes.Batches {
		for voter := range bitmap(attested.Voters).all() {
			if e := &extensions[voter]; int64(len(e.Batches)) <= c.state.Committee.MaxAttestations {
				e.Batches = append(e.Batches, attested.Batch) // One too many is enough to fail below.
			}
		}
	}
	for _, attested := range votes.Executions {
		for voter := range bitmap(attested.Voters).all() {
			if e := &extensions[voter]; len(e.Executions) <= MaxExecutions {
				e.Executions = append(e.Executions, attested.Execution)
			}
		}
	}
	for i, voter := range votes.Voters {
		member, extension := int(voter.Validator), &extensions[i]
		extension.Version, extension.Identity = Version, voter.Identity
		extension.Reconfig, extension.ExecutedHeight = voter.Reconfig, voter.ExecutedHeight
		err := c.checkExtension(member, extension)
		if err == nil {
			err = c.checkSignature(member, c.Height(), votes.Round, pb.Encode(extension), voter.Signature)
		}
		if err != nil {
			return fmt.Errorf("the vote of validator %s: %w", c.addresses[member], err)
		}
	}
	for i := range votes.Introductions {
		if err := c.CheckIntroduction(&votes.Introductions[i]); err != nil {
			return err
		}
	}
	return nil
}

// parseVotes makes the checks that need no signature. A block with no transaction has no voters.
func (c *Chain) parseVotes(txs [][]byte) (*pb.Votes, error) {
	votes := &pb.Votes{}
	if len(txs) == 0 {
		return votes, nil
	}
	if len(txs) > 1 {
		return nil, fmt.Errorf("%d transactions, want only the votes", len(txs))
	}
	if c.paused() {
		return nil, errors.New("votes in a block that follows an update of the validators or the parameters")
	}
	members, attestations := int64(len(c.keys)), c.state.Committee.MaxAttestations
	if limit := votesBytes(members, attestations) + room(c.Reconfig())/reconfigShare; int64(len(txs[0])) > limit {
		return nil, fmt.Errorf("votes of %d bytes, limit %d", len(txs[0]), limit)
	}
	if err := pb.Decode(txs[0], votes, int(3+members*(2+attestations+MaxExecutions))); err != nil {
		return nil, fmt.Errorf("malformed votes: %w", err)
	}
	if !bytes.Equal(pb.Encode(votes), txs[0]) { // Or they could hold bytes that nobody has signed.
		return nil, errors.New("votes that are not in canonical form")
	}
	if votes.Version != Version {
		return nil, fmt.Errorf("votes of version %d, want %d", votes.Version, Version)
	}
	if err := errors.Join(c.checkVoters(votes), checkAttested(votes)); err != nil {
		return nil, err
	}
	return votes, c.checkReconfig(votes)
}

// checkReconfig needs valid voters.
func (c *Chain) checkReconfig(votes *pb.Votes) error {
	if len(votes.Reconfig) == 0 {
		return nil
	}
	digest := ReconfigDigest(votes.Reconfig)
	var stake int64
	for _, voter := range votes.Voters {
		if bytes.Equal(voter.Reconfig, digest) {
			stake += c.committee.Stake(int(voter.Validator))
		}
	}
	if !c.committee.OverOneThird(stake) || int64(len(votes.Reconfig)) > room(c.Reconfig())/reconfigShare-attestationBytes {
		return errors.New("a reconfiguration that is too large, or that no third of the stake attests")
	}
	return nil
}

func (c *Chain) checkVoters(votes *pb.Votes) error {
	if !rising(votes.Voters, func(a, b pb.Votes_Voter) int { return cmp.Compare(a.Validator, b.Validator) }) ||
		!rising(votes.Introductions, compareIntroductions) {
		return errors.New("a validator is listed twice or out of order")
	}
	var stake int64
	for _, voter := range votes.Voters {
		if int64(voter.Validator) >= int64(len(c.keys)) {
			return fmt.Errorf("a vote of validator %d, in a committee of %d", voter.Validator, len(c.keys))
		}
		stake += c.committee.Stake(int(voter.Validator))
	}
	if !c.committee.OverTwoThirds(stake) {
		return errors.New("the votes are not of over 2/3 of the stake")
	}
	for _, in := range votes.Introductions {
		if int64(in.Validator) >= int64(len(c.keys)) || in.Height > c.Height() {
			return fmt.Errorf("an introduction of validator %d from height %d, at height %d of a committee of %d",
				in.Validator, in.Height, c.Height(), len(c.keys))
		}
	}
	return nil
}

func checkAttested(votes *pb.Votes) error {
	if !rising(votes.Batches, func(a, b pb.Votes_AttestedBatch) int { return a.Batch.Compare(b.Batch) }) ||
		!rising(votes.Executions, func(a, b pb.Votes_AttestedExecution) int {
			return compareExecutions(a.Execution, b.Execution)
		}) {
		return errors.New("a batch or an execution is listed twice or out of order")
	}
	for _, attested := range votes.Batches {
		if !bitmap(attested.Voters).valid(len(votes.Voters)) {
			return fmt.Errorf("batch %s has no valid bitmap of %d voters", attested.Batch.ID.Label(), len(votes.Voters))
		}
	}
	for _, attested := range votes.Executions {
		if !bitmap(attested.Voters).valid(len(votes.Voters)) {
			return fmt.Errorf("height %d has no valid bitmap of %d voters", attested.Execution.Height, len(votes.Voters))
		}
	}
	return nil
}
