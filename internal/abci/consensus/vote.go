package consensus

import (
	"context"
	"errors"
	"slices"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/pb"
)

// backloggedDivisor shortens the idle interval under back-pressure, when blocks order nothing but
// are needed to move the checkpoint.
const backloggedDivisor = 5

// ExtendVote attests from the state that the block leads to, and so does not repeat what it orders.
func (a *App) ExtendVote(_ context.Context, req *abci.RequestExtendVote) (*abci.ResponseExtendVote, error) {
	effect, err := a.apply(req.Height, req.Txs)
	if err != nil {
		return nil, a.fail(err)
	}
	next := effect.Chain
	if self, ok := next.Member(a.cfg.Address); ok && !next.Recorded(self, &a.cfg.Identity) {
		identity := a.cfg.Identity
		identity.FirstSequence = a.cfg.Mempool.FirstUnordered()
		return &abci.ResponseExtendVote{VoteExtension: blocks.Announce(identity)}, nil
	}
	work, err := a.cfg.Results.Work(next.State().Checkpoint.Height, next.State().Info.ReconfigHeight)
	if err != nil {
		return nil, a.fail(err)
	}
	completed, _ := a.completed(next.Epoch())
	return &abci.ResponseExtendVote{VoteExtension: next.Attest(completed, work)}, nil
}

// VerifyVoteExtension checks the form of an extension.
func (a *App) VerifyVoteExtension(_ context.Context, req *abci.RequestVerifyVoteExtension) (*abci.ResponseVerifyVoteExtension, error) {
	chain := a.cfg.Ledger.Chain()
	err := errors.New("not a member of the committee")
	if member, ok := chain.Member(req.ValidatorAddress); ok {
		_, err = chain.ParseExtension(member, req.VoteExtension)
	}
	if err != nil {
		a.cfg.Logger.Debug("refused a vote extension", "height", req.Height, "validator", req.ValidatorAddress, "cause", err)
		return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_REJECT}, nil
	}
	return &abci.ResponseVerifyVoteExtension{Status: abci.ResponseVerifyVoteExtension_ACCEPT}, nil
}

// PrepareProposal puts the last commit's extensions into the block.
func (a *App) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	chain := a.cfg.Ledger.Chain()
	var commit []blocks.SignedExtension
	for _, vote := range req.LocalLastCommit.Votes {
		if member, ok := chain.Member(vote.Validator.Address); ok && vote.BlockIdFlag == cmtproto.BlockIDFlagCommit {
			commit = append(commit, blocks.SignedExtension{
				Member: member, Extension: vote.VoteExtension, Signature: vote.ExtensionSignature,
			})
		}
	}
	reconfig, err := a.cfg.Results.NextReconfig(chain.State().Info.ReconfigHeight)
	if err != nil {
		return nil, a.fail(err)
	}
	txs := chain.Propose(req.LocalLastCommit.Round, commit, a.heldIntroductions(chain), reconfig)
	effect, err := a.apply(req.Height, txs)
	if err != nil {
		return nil, a.fail(err)
	}
	if effect.Idle() {
		a.idle(effect.Chain)
	}
	return &abci.ResponsePrepareProposal{Txs: txs}, nil
}

// idle holds back a block that does nothing, until its precommits would have a batch to attest or
// the idle interval is over. Empty blocks cannot be turned off, since votes are the only way in.
func (a *App) idle(next *blocks.Chain) {
	interval := a.cfg.IdleInterval
	if next.Backlogged() {
		interval /= backloggedDivisor
	}
	timer := time.NewTimer(time.Until(a.committedAt.Add(interval)))
	defer timer.Stop()
	ready := func(b pb.Batch) bool { return b.ID == next.Next(int(b.ID.Lane)) }
	for {
		completed, changed := a.completed(next.Epoch())
		if !next.Backlogged() && slices.ContainsFunc(completed, ready) {
			return
		}
		select {
		case <-changed:
		case <-timer.C:
			return
		}
	}
}

// ProcessProposal checks the votes in a block.
func (a *App) ProcessProposal(_ context.Context, req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	if err := a.cfg.Ledger.Chain().Verify(req.Txs); err != nil {
		a.cfg.Logger.Warn("refused a proposal", "height", req.Height, "proposer", req.ProposerAddress, "cause", err)
		return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}
