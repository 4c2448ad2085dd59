package handover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/dispersal/internal/transport"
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

// Fetch rebuilds a batch by requests, which need no engine.
func (h *Handover) Fetch(ctx context.Context, batch pb.Batch) ([]byte, error) {
	p, err := h.holders.of(batch.Epoch)
	if err != nil {
		return nil, err
	}
	return h.fetchFor(ctx, p, batch)
}

// fetchFor stores this node's duty under the given placement, even if that changes meanwhile.
func (h *Handover) fetchFor(ctx context.Context, duty *placement, batch pb.Batch) ([]byte, error) {
	own, damage := h.cfg.Store.Runs(batch, true)
	if damage != nil && !errors.Is(damage, protocol.ErrDamaged) {
		return nil, store.Failed(damage)
	}
	g := &gathering{batch: batch, committee: duty.Committee}
	g.add(own)
	if err := h.gather(ctx, g); err != nil {
		return nil, err
	}
	encoding, invalid := g.committee.Code().Decode(batch.Commitment(), g.runs)
	if err := h.inherit(duty, g, encoding, damage != nil); err != nil {
		return nil, store.Failed(err)
	}
	if invalid != nil {
		return nil, fmt.Errorf("batch %s: %w", batch.ID.Label(), invalid)
	}
	return encoding.Payload(), nil
}

// gather asks in rounds until there are enough fragments.
func (h *Handover) gather(ctx context.Context, g *gathering) error {
	batch := g.batch
	for pause, spares := firstRoundPause, false; g.missing() > 0; spares = true {
		p, err := h.holders.of(batch.Epoch)
		if err != nil {
			return err
		}
		sources := h.sources(p, batch)
		expired := round(ctx, g, sources, spares)
		unheard := slices.ContainsFunc(sources, func(src *source) bool { return src.archive && !src.answered })
		switch {
		case g.missing() <= 0 || !spares:
			continue
		case p.tip.Epoch.Committee.OverOneThird(expired) && !unheard:
			return fmt.Errorf("batch %s: %w", batch.ID.Label(), protocol.ErrExpired)
		case !notify.Pause(ctx, pause):
			return fmt.Errorf("batch %s lacks %d fragments: %w", batch.ID.Label(), g.missing(), ctx.Err())
		}
		pause = min(2*pause, maxRoundPause)
	}
	return nil
}

// source is a node to ask.
type source struct {
	*contact
	stake     int64 // 0 if it has left.
	fragments int   // How many it should have.

	archive bool

	since            time.Time
	hedged, answered bool
}

// sources lists the holders, starting at one that the root picks, then all others that may have
// fragments, the archives, and last the suspects.
func (h *Handover) sources(p *placement, batch pb.Batch) []*source {
	now := p.tip.Epoch
	held := make([]int, len(now.Members))
	for owner, holder := range p.holders {
		held[holder] += p.Committee.Kept(owner).Count
	}
	var sources []*source
	seen := map[string]bool{"": true, string(h.cfg.Key): true}
	add := func(m Member, stake int64, fragments int) {
		if !seen[string(m.Peer.Key)] && len(sources) < len(held)+maxFormer {
			seen[string(m.Peer.Key)] = true
			sources = append(sources, &source{contact: h.contacts.of(m.Peer), stake: stake, fragments: fragments})
		}
	}
	for i := range held {
		member := (i + int(batch.Root[0])<<8 + int(batch.Root[1])) % len(held)
		add(now.Members[member], now.Committee.Stake(member), held[member])
	}
	for _, former := range slices.Backward(p.former) {
		for _, m := range former {
			add(m, 0, 0)
		}
	}
	for _, address := range h.cfg.Archives {
		sources = append(sources, &source{contact: h.contacts.of(transport.Peer{Address: address}), archive: true})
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
			a.from.answered = a.reply != nil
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
