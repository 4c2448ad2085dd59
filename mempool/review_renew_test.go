package mempool

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/payload"
	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/mempool/internal/journal"
)

func TestSalvageKeepsATransactionThatWasSentAgain(t *testing.T) {
	p := fresh(t)
	size, err := p.files().Size(1)
	require.NoError(t, err)
	p.write("x")
	p.write("a", "b")
	p.execute(1)
	p.write("a", "d")
	require.NoError(t, p.Close())
	p.flip(size)
	p = open(t, p.cfg.disk, func(cfg *Config) { cfg.Executed = 1 })
	p.Saw(1, payloadOf("x a b"))
	p.carry(9, false)
	require.Equal(t, "a d", p.waiting())
}

func TestAJournalOfTheFirstReleaseKeepsATransactionThatWasSentAgain(t *testing.T) {
	piece := pb.JournalGroup_Piece{Sequence: 500, Data: payload.Append(payload.New(), []byte("a"))}
	p, err := load(t, map[uint64][]pb.Message{1: {
		&pb.JournalHeader{Version: journal.Version, FirstSequence: 500}, &pb.JournalGroup{Pieces: []pb.JournalGroup_Piece{piece}},
	}})
	require.NoError(t, err)
	p.Renew(500)
	require.Zero(t, p.Standing().Floor, "so the node shows it all of its lane's history")
	p.Saw(3, payloadOf("a")) // As batch 0.
	p.carry(9000, false)
	require.Equal(t, "a", p.waiting())
}

func TestSalvageBehindADamagedLengthRepeatsNothingThatAFullNodeIsDoneWith(t *testing.T) {
	p := fresh(t)
	p.SetForwarding(true)
	size, err := p.files().Size(1)
	require.NoError(t, err)
	p.write("x")
	p.write("a", "b")
	p.offered(0)
	p.commit(1, "x", "a", "b")
	p.write("c")
	require.NoError(t, p.Close())
	p.flip(size)
	p = p.reopen()
	p.carry(9, false)
	require.Equal(t, "c", p.waiting())
}

func TestSalvagePastRetentionRepeatsNothingThatTheNodeSawExecute(t *testing.T) {
	p := fresh(t)
	p.write("a", "b", "c")
	p.execute(1)
	p.commit(1000)
	p.write("d")
	require.NoError(t, p.Close())
	p.flip(20) // The header.
	p = p.reopen()
	p.carry(1001, true)
	require.Equal(t, "d", p.waiting())
}
