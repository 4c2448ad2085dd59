package executor

import (
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/dev/blockstest"
	"github.com/eavid/eavid/internal/pb"
)

func TestNothingIsAttestedAboveACheckpointThatIsNotMatched(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.app.amend = func(_ int64, response *abci.ResponseFinalizeBlock) {
			response.ValidatorUpdates = []abci.ValidatorUpdate{blockstest.Update("new", 1)}
		}
		r.run("a")
		chain := r.cfg.Ledger.Chain().Clone()
		chain.State().Checkpoint = r.cfg.Results.Tip().Execution
		r.run("b")
		work := must(r.cfg.Results.Attestable(chain))
		require.Len(t, work.Executions, 1)
		require.NotNil(t, work.Reconfig)

		chain.State().Checkpoint.Digest[0]++
		require.Zero(t, must(r.cfg.Results.Attestable(chain)))
		chain.State().Checkpoint.Height = 3
		require.Equal(t, chainstate.Work{Height: 2}, must(r.cfg.Results.Attestable(chain)))
	})
}

// Under version 1, a faulty validator and the fastest correct one keep the checkpoint ahead of the others. Those
// then attest no reconfiguration, such as the one that removes the faulty validator.
func TestAValidatorJustBehindTheCheckpointAttestsAReconfigThatItHasMatched(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.app.amend = func(height int64, response *abci.ResponseFinalizeBlock) {
			if height == 1 {
				response.ValidatorUpdates = []abci.ValidatorUpdate{blockstest.Update("validator 0", 0)}
			}
		}
		r.run()
		attested := false
		for range 20 {
			require.NoError(t, r.append(pb.Entry{Checkpoint: r.cfg.Results.Tip().Execution}))
			chain := r.cfg.Ledger.Chain().Clone()
			chain.State().Checkpoint.Height = r.Height() + 1
			attested = attested || must(r.cfg.Results.Attestable(chain)).Reconfig != nil
		}
		require.True(t, attested, "it has matched 20 checkpoints that cover the reconfiguration")
	})
}
