package protocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

// behindStore is that of a node that stopped after the fixture's batch was ordered, and before it had vouched for it.
type behindStore struct {
	emptyStore
	fixture
	hasPair bool
}

func (behindStore) Progress() (pb.Progress, error) {
	return pb.Progress{Position: 1, Next: []pb.BatchID{{Lane: 0}, {Lane: 1, Sequence: 1}, {Lane: 2}, {Lane: 3}}}, nil
}

func (s behindStore) Holding(id pb.BatchID) (pb.Holding, error) {
	if !s.hasPair || id != s.batch.ID {
		return pb.Holding{}, nil
	}
	return pb.Holding{Batch: s.batch, Kept: true, Spare: true}, nil
}

func (s behindStore) Half(batch pb.Batch, h Half) (*pb.Run, error) {
	if !s.hasPair || batch != s.batch {
		return nil, nil
	}
	return s.half(0, h), nil
}

// announcedTo returns the peers that have been sent a Done.
func (e *edge) announcedTo() (peers []int) {
	for _, send := range e.seen.Sends {
		if _, ok := send.Message.(*pb.Dones); ok {
			peers = append(peers, send.To)
		}
	}
	return peers
}

func TestANodeThatRestartedBeforeItsDoneSendsItOnRetrieval(t *testing.T) {
	for name, tc := range map[string]struct {
		mode    pb.Mode
		hasPair bool
	}{
		"lean, with no pair":             {pb.ModeLean, false},
		"echo, with no pair":             {pb.ModeEcho, false},
		"echo, with a pair and no check": {pb.ModeEcho, true},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, tc.mode)
			store := behindStore{fixture: f, hasPair: tc.hasPair}
			m, err := New(f.cfg, store)
			require.NoError(t, err)
			e := &edge{Machine: m, t: t, store: store, batch: f.batch}
			for peer := 1; peer <= 3; peer++ {
				e.Connected(peer)
			}
			require.NoError(t, e.Retrieve(f.batch))
			e.drain()
			for peer := 1; peer <= 3; peer++ {
				e.hear(peer, &pb.Fragments{Batch: f.batch, Run: *f.half(peer, Kept)})
			}
			require.True(t, e.wrote(vouches))
			require.Equal(t, !tc.hasPair, e.wrote(hasSpare))
			require.Empty(t, e.announcedTo(), "the write is not durable")
			require.Empty(t, e.seen.Retrieved, "a caller that has the payload will not ask again")

			e.flush()
			require.Equal(t, []int{1, 2, 3}, e.announcedTo())
			require.Len(t, e.seen.Retrieved, 1)
			require.NoError(t, e.seen.Retrieved[0].Err)
			e.dones(1, 3, 2)
			require.True(t, e.wrote(prunes))
		})
	}
}
