package handover

import (
	"slices"
	"sync"
)

// holderCache works out who holds the halves of past epochs, by the rule of reassign.
type holderCache struct {
	log Log

	mu    sync.Mutex
	spans []*span // Consecutive.
}

// span is consecutive epochs with the same members, in which no half moves.
type span struct {
	first   *Epoch
	last    uint64
	members []Member // Of the last, when it was read.
	holders []int    // As members of the last span. nil until needed.
}

// placement is an epoch, and where its halves are now.
type placement struct {
	*Epoch
	tip Tip
	// holders has a member of the tip's committee for each owner, and is nil by stake.
	holders []int
	// former has the members of that epoch's span, and of each later one but the present.
	former [][]Member
	// held is how many fragments each member of the tip's committee should have, and finer as in spread.Share.
	held  []int
	finer int
}

// heldBy returns the owners whose halves a node holds, rising.
func (p *placement) heldBy(id []byte) []uint32 {
	var owners []uint32
	self, member := p.tip.Epoch.Member(id)
	for owner, holder := range p.holders {
		if member && holder == self {
			owners = append(owners, uint32(owner))
		}
	}
	return owners
}

func (c *holderCache) of(number uint64) (*placement, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	tip := c.log.Tip()
	epoch, err := c.log.Epoch(number)
	if err == nil {
		err = c.cover(number, tip.Epoch.Number)
	}
	if err != nil {
		return nil, err
	}
	spans := c.spans[slices.IndexFunc(c.spans, func(s *span) bool { return s.last >= number }):]
	if spans[0].holders == nil {
		holders := make([]int, len(epoch.Members))
		for owner := range holders {
			holders[owner] = owner
		}
		for i := 1; i < len(spans); i++ {
			holders = reassign(holders, spans[i-1].first, spans[i].first)
		}
		spans[0].holders = holders
	}
	found := &placement{Epoch: epoch, tip: tip, holders: spans[0].holders, held: make([]int, len(tip.Epoch.Members))}
	for owner, holder := range found.holders {
		found.held[holder] += epoch.Committee.Kept(owner).Count
	}
	for _, s := range spans[:len(spans)-1] {
		found.former = append(found.former, s.members)
	}
	return found, nil
}

// cover reads the epochs between two that it lacks.
func (c *holderCache) cover(from, to uint64) error {
	read := func(number uint64) (*span, error) {
		epoch, err := c.log.Epoch(number)
		if err != nil {
			return nil, err
		}
		return &span{first: epoch, last: number, members: epoch.Members}, nil
	}
	if len(c.spans) == 0 {
		present, err := read(to)
		if err != nil {
			return err
		}
		c.spans = []*span{present}
	}
	for last := c.spans[len(c.spans)-1]; last.last < to; last = c.spans[len(c.spans)-1] {
		next, err := read(last.last + 1)
		if err != nil {
			return err
		}
		if next.first.sameMembers(last.first) {
			last.last = next.last
			continue
		}
		if closed, err := read(last.last); err == nil {
			last.members = closed.members
		}
		c.spans = append(c.spans, next)
		for _, s := range c.spans {
			s.holders = nil
		}
	}
	for first := c.spans[0]; first.first.Number > from; first = c.spans[0] {
		previous, err := read(first.first.Number - 1)
		if err != nil {
			return err
		}
		if previous.first.sameMembers(first.first) {
			first.first = previous.first
		} else {
			c.spans = slices.Insert(c.spans, 0, previous)
		}
	}
	return nil
}

// forget drops the spans that end before an epoch.
func (c *holderCache) forget(epoch uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.spans = slices.DeleteFunc(c.spans, func(s *span) bool { return s.last < epoch })
}
