package consensus

import (
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/internal/pb"
)

// ask has the app return updates at height 1, and decides blocks up to the one that hands them over.
func (n *network) ask(response *abci.ResponseFinalizeBlock, voters ...int) {
	chain := n.nodes[0].cfg.Ledger.Chain()
	reconfigs, _, err := chainstate.NextReconfigs(chain.State().Params, pb.Reconfigs{Issued: chain.Reconfig(), Wanted: chain.Reconfig()}, 1, response)
	require.NoError(n.t, err)
	n.executions, n.reconfig = []pb.Execution{{Height: 1, Digest: pb.Hash{1}}}, &reconfigs.Issued
	for range 2 { // One attests the execution, and the next the reconfiguration.
		n.height(voters...)
		require.Empty(n.t, n.finalized.ValidatorUpdates)
		require.Nil(n.t, n.finalized.ConsensusParamUpdates)
	}
	n.height(voters...)
}

func (n *network) removal(member int) *abci.ResponseFinalizeBlock {
	return &abci.ResponseFinalizeBlock{ValidatorUpdates: []abci.ValidatorUpdate{{PubKey: n.keys.Genesis.Members[member].PubKey}}}
}

func TestParameterUpdatesGoToCometBFTOnce(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start()
		version := &cmtproto.VersionParams{App: 8}
		n.ask(&abci.ResponseFinalizeBlock{ConsensusParamUpdates: &cmtproto.ConsensusParams{Version: version}})
		require.Equal(t, version, n.finalized.ConsensusParamUpdates.GetVersion())
		require.Nil(t, n.finalized.ConsensusParamUpdates.Abci)
		require.EqualValues(t, 8, must(n.nodes[0].Info(t.Context(), nil)).AppVersion)
		for range 3 {
			n.height()
			require.Nil(t, n.finalized.ConsensusParamUpdates)
		}
	})
}

func TestALeaverForwardsAndRecallsItsLaneAtARestart(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start()
		leaver := n.nodes[1]
		n.complete(1, 0)
		n.ask(n.removal(1))
		require.Equal(t, n.removal(1).ValidatorUpdates, n.finalized.ValidatorUpdates)
		require.False(t, leaver.forwarding)
		require.NotNil(t, n.height().Closed)
		require.True(t, leaver.forwarding)
		require.False(t, n.nodes[2].forwarding)
		n.height()
		n.height()

		leaver.firstUnordered, leaver.forwarding = 0, false
		n.restart(1, 1)
		require.EqualValues(t, 1, leaver.firstUnordered, "or it would forward a batch that is ordered")
		require.True(t, leaver.forwarding)

		leaver.firstUnordered = 0
		n.restart(1, 2)
		require.Zero(t, leaver.firstUnordered, "the lane was another journal's")
	})
}

// Member 2 becomes member 1. An introduction under an old index would make the proposal invalid.
func TestIntroductionsEndWithTheirEpoch(t *testing.T) {
	simulate(t, func(t *testing.T, n *network) {
		n.start()
		n.ask(n.removal(1))
		v := n.nodes[0]
		v.Introduced(pb.Encode(new(n.keys.Introduce(2, n.next()-1, n.keys.Identity(2, 9)))))
		require.Len(t, v.heldIntroductions(v.cfg.Ledger.Chain()), 2)
		n.height()
		require.Empty(t, v.heldIntroductions(v.cfg.Ledger.Chain()))
		n.height()

		fresh := n.keys.Introduce(2, n.next()-1, n.keys.Identity(2, 9))
		fresh.Validator = 1
		v.Introduced(pb.Encode(&fresh))
		require.Equal(t, []pb.Introduction{fresh}, v.heldIntroductions(v.cfg.Ledger.Chain()))
		n.height()
		require.True(t, v.cfg.Ledger.Chain().Recorded(1, &fresh.Identity))
	})
}
