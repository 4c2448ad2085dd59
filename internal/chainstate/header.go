package chainstate

import (
	"bytes"
	"errors"
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/merkle"
)

// What the header after a block commits to, and so what a light client can be shown.

// stateParts is the leaves under the app hash. The checkpoint is the first.
const stateParts = 5

func partsOf(s *pb.State) [stateParts]pb.Message {
	return [...]pb.Message{&s.Checkpoint, &s.Ordering, &s.Committee, &s.Params, &s.Info}
}

// Parts returns the state as the leaves under the app hash.
func (c *Chain) Parts() [][]byte {
	var parts [][]byte
	for _, part := range partsOf(&c.state) {
		parts = append(parts, pb.Encode(part))
	}
	return parts
}

// FromParts is the inverse of Parts, for bytes from anyone and an app hash that is trusted.
func FromParts(appHash []byte, parts [][]byte) (*Chain, error) {
	if len(parts) != stateParts {
		return nil, fmt.Errorf("a state in %d parts, want %d", len(parts), stateParts)
	}
	if root := treeOf(parts).Root(); !bytes.Equal(root[:], appHash) {
		return nil, fmt.Errorf("a state with app hash %X, where the header has %X", root[:], appHash)
	}
	var state pb.State
	for i, part := range partsOf(&state) {
		if err := part.Unmarshal(parts[i]); err != nil {
			return nil, err
		}
	}
	return Load(state)
}

func leavesOf(parts [][]byte) []merkle.Hash {
	leaves := make([]merkle.Hash, len(parts))
	for i, part := range parts {
		leaves[i] = merkle.Leaf(part)
	}
	return leaves
}

func treeOf(parts [][]byte) *merkle.Tree {
	tree, _ := merkle.New(leavesOf(parts)) // Only an empty tree fails.
	return tree
}

// AppHash returns the hash for the next header: a Merkle root over the parts of the state.
func (c *Chain) AppHash() []byte {
	root := treeOf(c.Parts()).Root()
	return root[:]
}

// CheckpointProof returns the proof of the checkpoint under AppHash.
func (c *Chain) CheckpointProof() []byte {
	proof, _ := treeOf(c.Parts()).Prove(0, 1) // That leaf exists.
	return proof
}

// VerifyCheckpoint checks a checkpoint against a header's app hash.
func VerifyCheckpoint(appHash []byte, checkpoint pb.Execution, proof []byte) error {
	return verifyParts(appHash, proof, 0, pb.Encode(&checkpoint))
}

func verifyParts(appHash, proof []byte, first int, parts ...[]byte) error {
	if len(appHash) != merkle.HashSize {
		return fmt.Errorf("an app hash of %d bytes, want %d", len(appHash), merkle.HashSize)
	}
	return merkle.Verify(merkle.Hash(appHash), stateParts, first, leavesOf(parts), proof)
}

// VotesResult returns the result of a block's transaction. Through it, the next header's
// LastResultsHash commits to exactly the batches that the block orders.
func VotesResult(ordered []pb.Batch) *abci.ExecTxResult {
	parts := make([][]byte, len(ordered))
	for i := range ordered {
		parts[i] = pb.Encode(&ordered[i])
	}
	sum := pb.Sum("eavid batches", parts...)
	return &abci.ExecTxResult{Data: sum[:]}
}

// paramsPart is the place of the parameters among the leaves. The ChainInfo follows them.
const paramsPart = 3

// ProveParams adds what OpenHighestParams needs to a snapshot's metadata.
func (c *Chain) ProveParams(m *pb.SnapshotMetadata) {
	parts := c.Parts()
	m.Params, m.Info = parts[paramsPart], parts[paramsPart+1]
	m.Proof, _ = treeOf(parts).Prove(paramsPart, 2) // Those leaves exist.
}

// OpenHighestParams returns a chain's HighestParams, if this release has its version. It takes metadata
// from anyone, and an app hash that is trusted.
func OpenHighestParams(appHash []byte, m *pb.SnapshotMetadata) (pb.Params, error) {
	var s pb.State
	err := verifyParts(appHash, m.Proof, paramsPart, m.Params, m.Info)
	if err == nil {
		err = errors.Join(s.Params.Unmarshal(m.Params), s.Info.Unmarshal(m.Info))
	}
	if err == nil {
		err = CheckVersion(s.Params.Version())
	}
	return highestParams(&s), err
}
