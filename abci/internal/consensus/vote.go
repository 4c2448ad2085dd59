package consensus

import (
	"context"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

// ExtendVote attests from the state that the block leads to, and so does not repeat what it orders.
func (a *App) ExtendVote(_ context.Context, req *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	effect, err := a.apply(&abci.RequestFinalizeBlock{Height: req.Height, Txs: req.Txs})
	if err != nil {
		return nil, a.fail(err)
	}
	next := (*chainstate.Chain)(effect.Chain)
	// Not in a pause, when the others check the extension by rules that may be about to end.
	if self, ok := next.Member(a.cfg.Address); ok && !next.Paused() {
		if identity := a.identity(next, self); !next.Recorded(self, &identity) {
			identity.FirstSequence = a.cfg.Mempool.FirstUnordered()
			return &abci.ResponseExtendVote{VoteExtension: chainstate.Announce(identity)}, nil
		}
	}
	work, err := a.cfg.Results.Attestable(next)
	if err != nil {
		return nil, a.fail(err)
	}
	vote := blocks.Vote{ExecutedHeight: work.Height}
	vote.Batches, _ = a.completed(next)
	for _, e := range work.Executions {
		vote.Executions = append(vote.Executions, PublicExecution(e))
	}
	return &abci.ResponseExtendVote{VoteExtension: effect.Chain.Attest(vote, chainstate.EncodeReconfig(work.Reconfig))}, nil
}

// PublicExecution returns one in the type of package blocks.
func PublicExecution(e pb.Execution) blocks.Execution {
	return blocks.Execution{Height: e.Height, Digest: e.Digest, OrderedBytes: e.OrderedBytes, AppHash: e.AppHash, Waiting: e.Waiting}
}

// VerifyVoteExtension checks the form of an extension.
func (a *App) VerifyVoteExtension(_ context.Context, req *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	if err := a.rules().CheckExtension(req.ValidatorAddress, req.VoteExtension); err != nil {
		a.cfg.Logger.Debug("refused a vote extension", "height", req.Height, "validator", req.ValidatorAddress, "cause", err)
		return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_REJECT}, nil
	}
	return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_ACCEPT}, nil
}

// PrepareProposal puts the last commit's extensions into the block, and the validators' receipts.
func (a *App) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	chain := a.cfg.Ledger.Chain()
	reconfig, err := a.cfg.Results.DueReconfig(chain)
	if err != nil {
		return nil, a.fail(err)
	}
	proposal := blocks.Proposal{Commit: req.LocalLastCommit, Reconfig: chainstate.EncodeReconfig(reconfig)}
	introduced := a.introduced.Next()
	txs := a.propose(proposal)
	effect, err := a.apply(&abci.RequestFinalizeBlock{Height: req.Height, Txs: txs})
	if err != nil {
		return nil, a.fail(err)
	}
	if effect.Idle && !a.overtaken(req) && a.idle((*chainstate.Chain)(effect.Chain), introduced) {
		txs = a.propose(proposal)
	}
	return &abci.ResponsePrepareProposal{Txs: txs}, nil
}

// propose adds the latest receipts and introductions.
func (a *App) propose(proposal blocks.Proposal) [][]byte {
	chain := a.cfg.Ledger.Chain()
	for _, in := range a.heldIntroductions(chain) {
		if chain.Supersedes(int(in.Validator), &in.Identity, in.Height) {
			proposal.Introductions = append(proposal.Introductions, pb.Encode(&in))
		}
	}
	if node := a.dispersal.Load(); node != nil {
		proposal.Receipts = (*node).Receipts()
	}
	return a.rules().Propose(proposal)
}

// ProcessProposal checks the votes in a block.
func (a *App) ProcessProposal(_ context.Context, req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	if err := a.rules().Verify(req.Txs); err != nil {
		a.cfg.Logger.Warn("refused a proposal", "height", req.Height, "proposer", req.ProposerAddress, "cause", err)
		return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}
