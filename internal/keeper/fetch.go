package keeper

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dispersal/protocol"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// Another node is asked too once one has answered nothing for silentFor, or not this request for slowFor.
	silentFor = time.Second
	slowFor   = 8 * time.Second
	// roundFor is how long the last requests of a round may take.
	roundFor = time.Minute
	// The pause between rounds doubles.
	firstRoundPause = 50 * time.Millisecond
	maxRoundPause   = 2 * time.Second
	// maxFormer bounds how many validators that have left are asked.
	maxFormer = 2 * codec.MaxValidators
)

// gathering is the verified fragments of a batch so far.
type gathering struct {
	batch     pb.Batch
	committee *codec.Committee
	runs      []*codec.Verified
	fragments int
}

func (g *gathering) missing() int { return g.committee.Code().K() - g.fragments }

// add takes only whole halves, so no two runs overlap. It reports false if one is wrong.
func (g *gathering) add(runs []pb.Run) bool {
	for _, run := range runs {
		if g.missing() <= 0 || slices.ContainsFunc(g.runs, func(v *codec.Verified) bool { return v.Range().Start == int(run.Start) }) {
			continue
		}
		verified, err := g.committee.Code().Verify(g.batch.Commitment(), g.halfAt(int(run.Start)), run.Codec())
		if err != nil {
			return false
		}
		g.runs, g.fragments = append(g.runs, verified), g.fragments+verified.Range().Count
	}
	return true
}

func (g *gathering) halfAt(start int) codec.Range {
	for member := range g.committee.Size() {
		for _, half := range []codec.Range{g.committee.Kept(member), g.committee.Spare(member)} {
			if half.Start == start {
				return half
			}
		}
	}
	return codec.Range{}
}

// fetch rebuilds a batch by requests, which need no engine.
func (k *Keeper) fetch(ctx context.Context, batch pb.Batch) ([]byte, error) {
	seats, err := k.seating.of(batch.Epoch)
	if err != nil {
		return nil, err
	}
	return k.fetchFor(ctx, seats, batch)
}

// fetchFor stores this node's duty under the given seats, even if they move meanwhile.
func (k *Keeper) fetchFor(ctx context.Context, duty *seats, batch pb.Batch) ([]byte, error) {
	own, damage := k.store.Runs(batch, true)
	if damage != nil && !errors.Is(damage, protocol.ErrDamaged) {
		return nil, store.Failed(damage)
	}
	g := &gathering{batch: batch, committee: duty.Committee()}
	g.add(own)
	for pause, spares := firstRoundPause, false; g.missing() > 0; spares = true {
		seats, err := k.seating.of(batch.Epoch)
		if err != nil {
			return nil, err
		}
		expired := round(ctx, g, k.sources(seats, batch), spares)
		switch {
		case g.missing() <= 0 || !spares:
			continue
		case seats.chain.Committee().OverOneThird(expired):
			return nil, fmt.Errorf("batch %s: %w", batch.ID.Label(), protocol.ErrExpired)
		case !notify.Pause(ctx, pause):
			return nil, fmt.Errorf("batch %s lacks %d fragments: %w", batch.ID.Label(), g.missing(), ctx.Err())
		}
		pause = min(2*pause, maxRoundPause)
	}
	encoding, invalid := g.committee.Code().Decode(batch.Commitment(), g.runs)
	if err := k.inherit(duty, g, encoding, damage != nil); err != nil {
		return nil, store.Failed(err)
	}
	if invalid != nil {
		return nil, fmt.Errorf("batch %s: %w", batch.ID.Label(), invalid)
	}
	return encoding.Payload(), nil
}

// source is a node to ask.
type source struct {
	*contact
	stake     int64 // 0 if it has left.
	fragments int   // How many it should have.

	since  time.Time
	hedged bool
}

// sources lists the holders, starting at one that the root picks, then all others that may have
// fragments, and last the suspects.
func (k *Keeper) sources(s *seats, batch pb.Batch) []*source {
	lanes := s.chain.State().Ordering.Lanes
	held := make([]int, len(lanes))
	for seat, holder := range s.holders {
		held[holder] += s.Committee().Kept(seat).Count
	}
	var sources []*source
	seen := map[string]bool{"": true, string(k.cfg.Endpoint.Key[ed25519.SeedSize:]): true}
	add := func(lane pb.Lane, stake int64, fragments int) {
		if peer := peerOf(lane); !seen[string(peer.Key)] && len(seen) < len(lanes)+maxFormer {
			seen[string(peer.Key)] = true
			sources = append(sources, &source{contact: k.holders.of(peer), stake: stake, fragments: fragments})
		}
	}
	for i := range lanes {
		member := (i + int(batch.Root[0])<<8 + int(batch.Root[1])) % len(lanes)
		add(lanes[member], s.chain.Committee().Stake(member), held[member])
	}
	for _, former := range slices.Backward(s.former) {
		for _, lane := range former {
			add(lane, 0, 0)
		}
	}
	ranks := map[*source]int{}
	for _, src := range sources {
		if src.suspected() {
			ranks[src] = 2
		} else if src.fragments == 0 {
			ranks[src] = 1
		}
	}
	slices.SortStableFunc(sources, func(a, b *source) int { return cmp.Compare(ranks[a], ranks[b]) })
	return sources
}

// round asks each source at most once, and no more at a time than should be needed. It returns the
// stake of those that say that the batch is past retention.
func round(ctx context.Context, g *gathering, sources []*source, spares bool) (expired int64) {
	ctx, cancel := context.WithTimeout(ctx, roundFor)
	defer cancel()
	type answer struct {
		from  *source
		reply *pb.Reply
	}
	answers, ticker := make(chan answer, len(sources)), time.NewTicker(silentFor/4)
	defer ticker.Stop()
	var asked []*source
	for g.missing() > 0 {
		expected := 0
		for _, src := range asked {
			if waited := time.Since(src.since); !src.hedged && (waited > slowFor || waited > silentFor && src.Silent(silentFor)) {
				src.hedged = true
				src.suspect()
			}
			if !src.hedged {
				expected += max(src.fragments, 1)
			}
		}
		for ; expected < g.missing() && len(sources) > 0; sources = sources[1:] {
			src := sources[0]
			src.since, asked, expected = time.Now(), append(asked, src), expected+max(src.fragments, 1)
			go func() {
				reply, _ := src.Request(ctx, &pb.Request{Fetch: &pb.Request_Fetch{Batch: g.batch, Spares: spares}}) // nil will do.
				answers <- answer{src, reply}
			}()
		}
		// A slow node must not keep the others from being asked for their spares.
		if len(asked) == 0 || expected == 0 && !spares {
			break
		}
		select {
		case a := <-answers:
			asked = slices.DeleteFunc(asked, func(src *source) bool { return src == a.from })
			if ctx.Err() == nil && (a.reply == nil || !g.add(a.reply.Runs)) {
				a.from.suspect()
			} else if a.reply != nil && a.reply.Expired {
				expired += a.from.stake
			}
		case <-ticker.C:
		case <-ctx.Done():
			return expired
		}
	}
	return expired
}
