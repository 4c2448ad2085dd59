// Package blocks is what a block of an eAVID chain holds and what it does, as pure functions.
//
// Each validator attests in its precommit's extension which dispersals it has completed and what it
// has executed. The next block has those extensions as its one transaction, and they determine
// which batches it orders, where the checkpoint moves, which identities the chain records, and which of
// the app's updates go to CometBFT. From protocol version 2 on, the validators' receipts may order more.
//
// An explorer can read a block with [ReadVotes], or follow the whole chain with a [Chain], as a node
// does. A light client needs only a header, for [VerifyBatches] and [Checkpoint.Verify].
package blocks

import (
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/blocks/internal/rules"
	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

// Chain is the state after some block: all that the validity and the effect of the next one depend on.
// It is immutable.
type Chain chainstate.Chain

// Genesis is what a chain starts from: its genesis file, as the app's InitChain has amended that.
type Genesis struct {
	ChainID       string
	InitialHeight int64
	Params        Params
	Validators    []abci.ValidatorUpdate // In any order.
	// Consensus has vote extensions on from the initial height.
	Consensus types.ConsensusParams
	// AppHash is the app's after InitChain.
	AppHash []byte
}

// New returns the state before the first block.
func New(g Genesis) (*Chain, error) {
	params, err := g.Params.message()
	if err != nil {
		return nil, err
	}
	start := chainstate.Genesis{ChainID: g.ChainID, InitialHeight: g.InitialHeight, Params: params, Consensus: g.Consensus, AppHash: g.AppHash}
	for _, validator := range g.Validators {
		start.Members = append(start.Members, pb.Committee_Member{PubKey: validator.PubKey, Stake: validator.Power})
	}
	chain, err := chainstate.New(start)
	return (*Chain)(chain), err
}

// Load returns the chain that [Chain.MarshalBinary] has encoded.
func Load(data []byte) (*Chain, error) {
	var state pb.State
	if err := state.Unmarshal(data); err != nil {
		return nil, fmt.Errorf("a malformed state: %w", err)
	}
	chain, err := chainstate.Load(state)
	return (*Chain)(chain), err
}

// MarshalBinary returns the chain as an eavid.v1.State.
func (c *Chain) MarshalBinary() ([]byte, error) { return pb.Encode(c.state()), nil }

func (c *Chain) inner() *chainstate.Chain { return (*chainstate.Chain)(c) }
func (c *Chain) state() *pb.State         { return c.inner().State() }

// Verify reports whether txs are valid as the transactions of the next block.
func (c *Chain) Verify(txs [][]byte) error { return rules.Verify(c.inner(), txs) }

// Effect is what a block does.
type Effect struct {
	// Chain is the state after the block.
	Chain *Chain
	// Batches are ordered, in the order of execution.
	Batches []dispersal.Batch
	// Response is what CometBFT is told: the next header's app hash, the result of the votes, and any
	// updates of the validators or the consensus parameters.
	Response *abci.ResponseFinalizeBlock
	// Entry is the block as an eavid.v1.Entry, which is all that execution needs of it.
	Entry []byte
	// Idle is set if the block does nothing that anyone waits for.
	Idle bool
}

// Apply returns the effect of the next block. It does not check signatures: a decided block has
// passed Verify on a correct validator. Only the app hash depends on more of a block than its Txs.
func (c *Chain) Apply(block *abci.RequestFinalizeBlock) (*Effect, error) {
	effect, err := rules.Apply(c.inner(), block.Txs)
	if err != nil {
		return nil, err
	}
	entry, next := effect.Seal(block)
	response := &abci.ResponseFinalizeBlock{
		AppHash: next.AppHash(), ValidatorUpdates: effect.Validators, ConsensusParamUpdates: effect.Consensus,
	}
	for range block.Txs {
		response.TxResults = append(response.TxResults, chainstate.VotesResult(effect.Batches))
	}
	return &Effect{
		Chain: (*Chain)(next), Batches: chainstate.PublicBatches(effect.Batches), Response: response,
		Entry: pb.Encode(entry), Idle: effect.Idle(),
	}, nil
}

// Height returns the height of the last block, which before the first is the initial height less one.
func (c *Chain) Height() int64 { return c.inner().Height() }

// AppHash returns the one in the next header.
func (c *Chain) AppHash() []byte { return c.inner().AppHash() }

// Origin returns a digest of the parameters, the validators and the app's hash at genesis.
func (c *Chain) Origin() [32]byte { return c.state().Info.Origin }

// Params returns the chain-wide parameters, with the protocol version.
func (c *Chain) Params() Params { return paramsOf(c.state().Params) }

// Checkpoint returns the last execution that the validators have agreed on.
func (c *Chain) Checkpoint() Execution { return executionOf(c.state().Checkpoint) }

// Dispute returns the digests that the members, by their index, attest for the height after the checkpoint,
// if those differ. The checkpoint then stays where it is until over 2/3 of the stake agree.
func (c *Chain) Dispute() map[int][32]byte { return rules.Dispute(c.inner()) }

// OrderedBytes returns the size of all ordered batches, with their padding.
func (c *Chain) OrderedBytes() int64 { return c.state().Ordering.OrderedBytes }

// Epoch returns the number of the committee.
func (c *Chain) Epoch() uint64 { return c.inner().Epoch() }

// Committee returns the validators' stakes and shares, by rising address.
func (c *Chain) Committee() *codec.Committee { return c.inner().Committee() }

// Address returns the validator address of a member of the committee.
func (c *Chain) Address(member int) crypto.Address { return c.inner().Address(member) }

// Member returns the index in the committee, which is also the lane, of the validator with an address.
// If there is none, it returns false, and an index that is not to be used.
func (c *Chain) Member(address []byte) (int, bool) { return c.inner().Member(address) }

// Next returns the first unordered id of a member's lane. Its generation is 0 until the lane has opened.
func (c *Chain) Next(member int) dispersal.BatchID { return dispersal.BatchID(c.inner().Next(member)) }
