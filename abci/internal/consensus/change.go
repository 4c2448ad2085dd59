package consensus

import (
	"time"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

// A validator's identity also says which protocol version it is ready for, and which parameters it
// votes for. The chain counts those, and changes by itself.

// paramsVote is for one change: the one after that of a height.
type paramsVote struct {
	after int64
	to    *pb.Params
}

// Vote has this validator vote for some parameters, or for none, while those of a height are the chain's.
func (a *App) Vote(after int64, to *pb.Params) { a.vote.Store(&paramsVote{after, to}) }

// identity returns what the chain should have recorded of this validator.
func (a *App) identity(chain *chainstate.Chain, self int) pb.Identity {
	if !chain.Upgrade().Quorum {
		a.quorumSince = time.Time{}
	} else if a.quorumSince.IsZero() {
		a.quorumSince = time.Now()
	}
	// A restart begins the wait anew, unless the chain has recorded its end.
	over := !a.quorumSince.IsZero() && (chain.Readiness(self).GraceOver || time.Since(a.quorumSince) >= a.cfg.Grace)
	var wanted *pb.Params
	if vote := a.vote.Load(); vote != nil && vote.to != nil && vote.after == chain.State().Info.ParamsHeight &&
		chain.CheckChange(*vote.to) == nil {
		wanted = vote.to
	}
	identity := a.cfg.Identity
	identity.Nonce = a.cfg.Mempool.Nonce()
	return chain.Declare(identity, chainstate.Readiness{Version: a.cfg.MaxVersion, GraceOver: over}, wanted)
}

// noteChanges passes on what a block has changed of the version and the parameters, or has brought near.
func (a *App) noteChanges(before, after *chainstate.Chain) {
	logger, height := a.cfg.Logger, after.Height()+1
	switch {
	case after.Version() != before.Version():
		logger.Info("the chain has switched its protocol", "version", after.Version(), "from_height", height)
	case after.State().Params != before.State().Params:
		text, _ := (*blocks.Chain)(after).Params().MarshalJSON() // Numbers and a name cannot fail.
		logger.Info("the validators have changed the parameters", "from_height", height, "params", string(text))
	case after.Version() >= chainstate.NewestVersion && after.Upgrade().Quorum && !before.Upgrade().Quorum:
		logger.Warn("over 5/6 of the stake is ready for a protocol version that this release does not have: "+
			"install one that does, or the node will stop at the switch", "version", after.Version()+1)
	}
	if after.State().Params != before.State().Params && a.cfg.ParamsChanged != nil {
		a.cfg.ParamsChanged()
	}
}
