package blocks

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/internal/pb"
)

// Announce returns the extension of a validator whose identity the chain has yet to record. It
// attests nothing, which keeps it small enough to hand over as an introduction.
func Announce(identity pb.Identity) []byte {
	return pb.Encode(&pb.Extension{Version: Version, Identity: &identity})
}

// Work is what a validator can attest of its execution.
type Work struct {
	// Height is the last that it has executed, and Executions those above the checkpoint, rising.
	Height     int64
	Executions []pb.Execution
	// Reconfig is the first that it has issued above the chain's reconfiguration height, or nil.
	Reconfig *pb.Reconfig
}

// Attest returns the extension of a precommit for the block that leads to c. It takes the batches
// whose dispersal the validator has completed, and leaves out what the next block could not use.
func (c *Chain) Attest(completed []pb.Batch, work Work) []byte {
	extension := &pb.Extension{Version: Version}
	if c.paused() { // The others check it against the state before that block.
		return pb.Encode(extension)
	}
	batches := slices.DeleteFunc(slices.Clone(completed), func(b pb.Batch) bool {
		if c.checkBatch(b) != nil {
			return true
		}
		next := c.Next(int(b.ID.Lane))
		return b.ID.Generation != next.Generation || b.ID.Sequence < next.Sequence
	})
	if limit := int(c.state.Committee.MaxAttestations); len(batches) > limit {
		// Keep those nearest to the front of their lanes, so that every lane keeps its first.
		depth := func(b pb.Batch) uint64 { return b.ID.Sequence - c.Next(int(b.ID.Lane)).Sequence }
		slices.SortFunc(batches, func(a, b pb.Batch) int { return cmp.Or(cmp.Compare(depth(a), depth(b)), a.Compare(b)) })
		batches = batches[:limit]
	}
	slices.SortFunc(batches, compareBatches)
	extension.Batches = batches
	extension.Executions = slices.DeleteFunc(slices.Clone(work.Executions), func(e pb.Execution) bool {
		return e.Height <= c.state.Checkpoint.Height || e.Height > c.state.Checkpoint.Height+MaxExecutions
	})
	if t := work.Reconfig; t != nil && t.Height > c.state.Info.ReconfigHeight && t.Height <= c.state.Checkpoint.Height {
		extension.Reconfig = ReconfigDigest(pb.Encode(t))
	}
	if c.state.Params.RetainHeights > 0 {
		extension.ExecutedHeight = work.Height
	}
	return pb.Encode(extension)
}

// ParseExtension checks the form of a member's extension. Whether its claims are true is settled
// only by counting stake. The bytes must be canonical, since a block does not carry them as they
// are, and verifiers rebuild them.
func (c *Chain) ParseExtension(member int, data []byte) (*pb.Extension, error) {
	entries := int(c.state.Committee.MaxAttestations) + MaxExecutions
	if limit := identityBytes + entries*attestationBytes; len(data) > limit {
		return nil, fmt.Errorf("an extension of %d bytes, limit %d", len(data), limit)
	}
	extension := &pb.Extension{}
	if err := pb.Decode(data, extension, entries+3); err != nil {
		return nil, fmt.Errorf("a malformed extension: %w", err)
	}
	if !bytes.Equal(pb.Encode(extension), data) {
		return nil, errors.New("an extension that is not in canonical form")
	}
	if err := c.checkExtension(member, extension); err != nil {
		return nil, err
	}
	return extension, nil
}

func (c *Chain) checkExtension(member int, e *pb.Extension) error {
	switch {
	case e.Version != Version:
		return fmt.Errorf("an extension of version %d, want %d", e.Version, Version)
	case e.Identity != nil && (len(e.Batches)+len(e.Executions)+len(e.Reconfig) > 0 || e.ExecutedHeight != 0):
		return errors.New("an extension with both an identity and attestations")
	case e.Identity != nil:
		return c.checkIdentity(member, e.Identity)
	case len(e.Reconfig) != 0 && len(e.Reconfig) != len(pb.Hash{}) || e.ExecutedHeight < 0:
		return errors.New("an extension with a malformed reconfiguration or height")
	case int64(len(e.Batches)) > c.state.Committee.MaxAttestations:
		return fmt.Errorf("an extension with %d batches, limit %d", len(e.Batches), c.state.Committee.MaxAttestations)
	case len(e.Executions) > MaxExecutions:
		return fmt.Errorf("an extension with %d executions, limit %d", len(e.Executions), MaxExecutions)
	case !rising(e.Batches, func(a, b pb.Batch) int { return a.ID.Compare(b.ID) }):
		return errors.New("an extension whose batch ids do not rise")
	case !rising(e.Executions, func(a, b pb.Execution) int { return cmp.Compare(a.Height, b.Height) }):
		return errors.New("an extension whose heights do not rise")
	}
	for _, batch := range e.Batches {
		if err := c.checkBatch(batch); err != nil {
			return err
		}
	}
	return nil
}

func (c *Chain) checkBatch(b pb.Batch) error {
	if int64(b.ID.Lane) >= int64(len(c.keys)) || b.Epoch != c.state.Committee.Epoch ||
		!c.committee.Code().ValidFragmentSize(int(b.FragmentSize), int(c.state.Params.MaxBatchBytes)) {
		return fmt.Errorf("batch %s of epoch %d with fragments of %d bytes is not one of this committee",
			b.ID.Label(), b.Epoch, b.FragmentSize)
	}
	return nil
}

// SignBytes returns what CometBFT signs for an extension.
func SignBytes(chainID string, height int64, round int32, extension []byte) []byte {
	return types.VoteExtensionSignBytes(chainID, &cmtproto.Vote{Height: height, Round: round, Extension: extension})
}

func (c *Chain) checkSignature(member int, height int64, round int32, extension, signature []byte) error {
	if !c.keys[member].VerifySignature(SignBytes(c.state.Info.ChainID, height, round, extension), signature) {
		return fmt.Errorf("the signature is not one for height %d, round %d", height, round)
	}
	return nil
}

func compareBatches(a, b pb.Batch) int { return a.Compare(b) }

// rising reports whether a list is sorted and has no two equal elements.
func rising[T any](list []T, compare func(a, b T) int) bool {
	for i := 1; i < len(list); i++ {
		if compare(list[i-1], list[i]) >= 0 {
			return false
		}
	}
	return true
}
