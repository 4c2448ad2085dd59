package blocks_test

import (
	"fmt"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/blocks"
)

// An explorer follows a chain of one validator. Here it also plays that validator.
func Example() {
	key := ed25519.GenPrivKey()
	consensus := *types.DefaultConsensusParams()
	consensus.ABCI.VoteExtensionsEnableHeight = 1
	chain, err := blocks.New(blocks.Genesis{
		ChainID: "example", InitialHeight: 1, Params: blocks.DefaultParams(), Consensus: consensus,
		Validators: []abci.ValidatorUpdate{abci.Ed25519ValidatorUpdate(key.PubKey().Bytes(), 10)},
	})
	check(err)

	// Block 1 has no commit before it, and so no votes.
	effect, err := chain.Apply(&abci.RequestFinalizeBlock{Height: 1})
	check(err)
	chain = effect.Chain

	// The validator's precommit attests what it has executed, and the next block has that vote.
	extension := chain.Attest(blocks.Vote{Executions: []blocks.Execution{{Height: 1, Digest: [32]byte{0xab}}}}, nil)
	signature, err := key.Sign(types.VoteExtensionSignBytes("example", &cmtproto.Vote{Height: 1, Extension: extension}))
	check(err)
	txs := chain.Propose(blocks.Proposal{Commit: abci.ExtendedCommitInfo{Votes: []abci.ExtendedVoteInfo{{
		Validator: abci.Validator{Address: key.PubKey().Address()}, BlockIdFlag: cmtproto.BlockIDFlagCommit,
		VoteExtension: extension, ExtensionSignature: signature,
	}}}})

	// What the block holds.
	votes, err := blocks.ReadVotes(txs)
	check(err)
	fmt.Printf("validator 0 attests digest %x\n", votes[0].Executions[0].Digest[:1])

	// What it does.
	check(chain.Verify(txs))
	effect, err = chain.Apply(&abci.RequestFinalizeBlock{Height: 2, Txs: txs})
	check(err)
	fmt.Printf("block %d orders %d batches, and moves the checkpoint to %d\n",
		effect.Chain.Height(), len(effect.Batches), effect.Chain.Checkpoint().Height)

	// A light client needs only the next header for the batches.
	next := &types.Header{Height: 3, LastResultsHash: types.NewResults(effect.Response.TxResults).Hash()}
	fmt.Println("proven:", blocks.VerifyBatches(next, effect.Batches) == nil)

	// Output:
	// validator 0 attests digest ab
	// block 2 orders 0 batches, and moves the checkpoint to 1
	// proven: true
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
