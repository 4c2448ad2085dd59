package sim

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/certificate"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// A league has four members. The last is faulty: it runs two machines with one key, which disperse different payloads.
	leagueSize, correctPlayers = 4, 3
	leagueSeeds                = 18
	stormTicks, calmTicks      = 150, 2000
)

// league is machines under a consensus that orders certificates at random, and collects the gaps.
type league struct {
	*testing.T
	rng       *rand.Rand
	committee certificate.Committee
	players   []*player
	events    []func()
	calm      bool // Nothing is lost, and the faulty member is silent.

	decisions []protocol.Decision
	lanes     protocol.Lanes
	payloads  map[pb.Batch][]byte
	certified []pb.Batch // And not collected.
}

type player struct {
	cfg      *protocol.Config
	disk     disk
	journal  map[pb.BatchID]*codec.Encoding
	machine  *protocol.Machine
	unsynced []protocol.Write
	// These are since its last start.
	dispersed []pb.Batch
	proven    map[pb.Batch]bool
	retrieved map[pb.Batch]bool
}

func newLeague(t *testing.T, seed uint64) *league {
	committee, err := codec.NewCommittee(slices.Repeat([]int64{1}, leagueSize))
	require.NoError(t, err)
	l := &league{T: t, rng: rand.New(rand.NewPCG(seed, 0)), committee: certificate.Committee{Committee: committee}, payloads: map[pb.Batch][]byte{}}
	params := protocol.Params{Mode: []pb.Mode{pb.ModeLean, pb.ModeLean, pb.ModeEcho}[seed%3], MaxPayloadBytes: 100, WindowBatches: 8, WindowBytes: 1 << 20}
	for i := range leagueSize + 1 {
		self := min(i, correctPlayers)
		key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(self)}, ed25519.SeedSize))
		if i == self {
			l.committee.Keys = append(l.committee.Keys, ed25519.PublicKey(key[ed25519.SeedSize:]))
			l.lanes.Next = append(l.lanes.Next, pb.BatchID{Lane: uint32(i)})
		}
		l.players = append(l.players, &player{disk: disk{entries: map[pb.BatchID]entry{}}, journal: map[pb.BatchID]*codec.Encoding{}, cfg: &protocol.Config{
			Params: params, Committee: committee, Self: self, Stagger: seed%3 == 1, Yields: self == correctPlayers,
			Certificates: true, AnyOrder: true, Sign: func(message []byte) []byte { return ed25519.Sign(key, message) },
		}})
	}
	for _, p := range l.players {
		l.restart(p)
	}
	return l
}

func (l *league) oneIn(n int) bool { return l.rng.IntN(n) == 0 }

func (l *league) restart(p *player) {
	machine, err := protocol.New(p.cfg, &p.disk)
	require.NoError(l, err)
	p.machine, p.unsynced, p.dispersed, p.proven, p.retrieved = machine, nil, nil, map[pb.Batch]bool{}, map[pb.Batch]bool{}
	for peer := range leagueSize {
		if peer != p.cfg.Self {
			machine.Connected(peer)
		}
	}
}

// later gives a machine an input after some delay, unless it restarts first.
func (l *league) later(p *player, input func()) {
	machine := p.machine
	l.events = append(l.events, func() {
		if p.machine == machine {
			input()
			l.carryOut(p)
		}
	})
}

func (l *league) send(from *player, to int, msg pb.Message) {
	for _, p := range l.players {
		if p.cfg.Self == to && (l.calm || !l.oneIn(4)) {
			parsed, err := protocol.Parse(p.cfg, from.cfg.Self, protocol.Frame(msg))
			require.NoError(l, err)
			l.later(p, func() { p.machine.Receive(parsed) })
		}
	}
}

func (l *league) carryOut(p *player) {
	out := p.machine.Output()
	if p.unsynced = append(p.unsynced, out.Writes...); len(out.Writes) > 0 {
		l.later(p, func() {
			for _, w := range p.unsynced {
				p.disk.apply(w)
			}
			p.machine.Written(p.unsynced)
			p.unsynced = nil
		})
	}
	for _, e := range out.Sends {
		if receipt, ok := e.Message.(*pb.ShortReceipt); ok && e.To < correctPlayers {
			for _, batch := range receipt.Batches {
				require.False(l, l.lanes.Open(batch.ID) && p.disk.fragments(batch) == 0, "a receipt lists what is not on disk")
			}
		}
		l.send(p, e.To, e.Message)
	}
	for _, request := range out.Requests {
		require.NoError(l, protocol.Serve(p.cfg, &p.disk, request, func(reply pb.Message) { l.send(p, request.From, reply) }))
	}
	for _, task := range out.Tasks {
		result, err := task.Run(p.cfg, &p.disk)
		require.NoError(l, err)
		l.later(p, func() { p.machine.Finished(result) })
	}
	for _, r := range out.Retrieved {
		if slices.Contains(l.certified, r.Batch) {
			require.NoError(l, r.Err)
			require.Equal(l, l.payloads[r.Batch], r.Payload)
			p.retrieved[r.Batch] = true
		}
	}
}

// disperse fills the player's window. After a restart, it repeats its journal.
func (l *league) disperse(p *player) {
	next := p.machine.Next(p.cfg.Self)
	for id := next; id.Sequence < next.Sequence+uint64(p.cfg.WindowBatches); id.Sequence++ {
		if p.machine.Room(id, 1) != nil || slices.ContainsFunc(p.dispersed, func(b pb.Batch) bool { return b.ID == id }) {
			continue
		}
		if p.journal[id] == nil {
			encoding, err := l.committee.Code().Encode(fmt.Append(nil, l.rng.Uint64()))
			require.NoError(l, err)
			p.journal[id] = encoding
		}
		batch := pb.NewBatch(id, 0, p.journal[id].Commitment())
		p.dispersed, l.payloads[batch] = append(p.dispersed, batch), p.journal[id].Payload()
		if err := p.machine.Disperse(id, p.journal[id]); p.cfg.Self < correctPlayers {
			require.NoError(l, err)
		}
	}
}

// certify returns whether the player has a certificate for each of its open batches.
func (l *league) certify(p *player) bool {
	all, receipts := true, p.machine.Receipts()
	for _, batch := range p.dispersed {
		rival := slices.IndexFunc(l.certified, func(b pb.Batch) bool { return b.ID == batch.ID })
		if p.proven[batch] || rival < 0 && !l.lanes.Open(batch.ID) {
			continue
		}
		c, ok := l.committee.Make([]pb.Batch{batch}, receipts)
		if p.proven[batch] = ok; !ok {
			all = all && !l.lanes.Open(batch.ID)
		} else if rival >= 0 {
			require.Equal(l, l.certified[rival], batch, "two roots under one id have certificates")
		} else {
			require.NoError(l, l.committee.Verify(&c))
			l.certified = append(l.certified, batch)
		}
	}
	return all
}

// decide orders one in so many of the open certified batches.
func (l *league) decide(rarity int, collected ...pb.BatchID) {
	d := protocol.Decision{Position: uint64(len(l.decisions) + 1), Collected: collected}
	for _, batch := range l.certified {
		if l.lanes.Open(batch.ID) && l.oneIn(rarity) {
			d.Batches = append(d.Batches, batch)
		}
	}
	after, err := l.lanes.After(d, true)
	require.NoError(l, err)
	l.certified = slices.DeleteFunc(l.certified, func(b pb.Batch) bool {
		return l.lanes.Open(b.ID) && !after.Open(b.ID) && !slices.Contains(d.Batches, b)
	})
	l.decisions, l.lanes = append(l.decisions, d), after
}

func (l *league) tick() {
	for _, p := range l.players {
		for int(p.machine.Position()) < len(l.decisions) && (l.calm || l.oneIn(3)) {
			require.NoError(l, p.machine.Order(l.decisions[p.machine.Position()]))
		}
		l.disperse(p)
		l.certify(p)
		p.machine.Tick()
		l.carryOut(p)
	}
	for n := len(l.events) * 3 / 2; n > 0 && len(l.events) > 0; n-- {
		i := l.rng.IntN(len(l.events))
		event := l.events[i]
		l.events = slices.Delete(l.events, i, i+1)
		event()
	}
	for _, batch := range l.certified {
		held := 0
		for _, p := range l.players[:correctPlayers] {
			held += p.disk.fragments(batch)
		}
		if held < l.committee.Code().K() {
			l.Fatalf("batch %s is certified, and correct members hold %d fragments", batch.ID.Label(), held)
		}
	}
}

func (l *league) storm() {
	for range stormTicks {
		l.tick()
		switch p := l.players[l.rng.IntN(len(l.players))]; l.rng.IntN(20) {
		case 0:
			l.restart(p)
		case 1, 2:
			l.decide(2)
		case 3:
			id := l.lanes.Next[p.cfg.Self]
			id.Sequence += 1 + l.rng.Uint64N(2)
			l.decide(4, id)
		case 4, 5, 6:
			for _, batch := range p.machine.Completed() {
				require.NoError(l, p.machine.Retrieve(batch))
			}
		}
	}
}

// await lets time pass until a condition holds for every correct member.
func (l *league) await(what string, holds func(*player) bool) {
	for range calmTicks {
		if l.tick(); !slices.ContainsFunc(l.players, func(p *player) bool { return !holds(p) }) {
			return
		}
	}
	l.Fatalf("no %s after %d ticks", what, calmTicks)
}

func TestCertificatesInAnyOrder(t *testing.T) {
	for seed := range uint64(leagueSeeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			l := newLeague(t, seed)
			l.storm()
			l.calm, l.players = true, l.players[:correctPlayers]
			l.await("certificates", l.certify)

			l.decide(1)
			ordered := slices.Clone(l.certified)
			for _, p := range l.players {
				for _, batch := range ordered {
					delete(p.retrieved, batch)
					require.NoError(t, p.machine.Retrieve(batch))
				}
			}
			l.await("payloads", func(p *player) bool {
				return !slices.ContainsFunc(ordered, func(b pb.Batch) bool { return !p.retrieved[b] })
			})
		})
	}
}
