package keeper

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/dispersal/engine"
	"github.com/eavid/eavid/internal/dispersal/store"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// The validators are asked at the first interval until all have handover, and then at the second.
	surveyInterval  = time.Second
	confirmInterval = 15 * time.Second
	surveyTimeout   = 5 * time.Second
)

// survey is which members of an epoch say that they store all that is their duty.
type survey struct {
	epoch      uint64
	handedOver []bool
	taken      time.Time
}

func (s *survey) complete(epoch uint64) bool {
	return s != nil && s.epoch == epoch && !slices.Contains(s.handedOver, false)
}

// keepSurvey prunes the spares of past epochs once all validators have handover, which amounts to a
// Done from every seat for every batch.
func (k *Keeper) keepSurvey(ctx context.Context) error {
	var prunedBefore uint64
	for notify.Pause(ctx, surveyInterval) {
		chain, last := k.cfg.Ledger.Chain(), k.survey.Load()
		_, member := chain.Member(k.cfg.Address)
		if chain.Epoch() == 0 || !member && k.store.Usage().Kept == 0 ||
			last.complete(chain.Epoch()) && time.Since(last.taken) < confirmInterval {
			continue
		}
		next := k.takeSurvey(ctx, chain)
		k.survey.Store(next)
		if member && next.complete(chain.Epoch()) && prunedBefore < chain.Epoch() {
			if err := k.store.PruneBefore(chain.Epoch()); err != nil {
				return store.Failed(err)
			}
			prunedBefore = chain.Epoch()
		}
	}
	return nil
}

func (k *Keeper) takeSurvey(ctx context.Context, chain *blocks.Chain) *survey {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	s := &survey{epoch: chain.Epoch(), handedOver: make([]bool, chain.Committee().Size()), taken: time.Now()}
	note := func(member int, status pb.Status) {
		s.handedOver[member] = status.Epoch == s.epoch && status.HandedOver
	}
	var requests sync.WaitGroup
	for member, lane := range chain.State().Ordering.Lanes {
		if slices.Equal(chain.Address(member), k.cfg.Address) {
			note(member, k.status())
		} else if lane.Identity != nil {
			requests.Go(func() {
				if reply, err := k.holders.of(peerOf(lane)).Request(ctx, &pb.Request{}); err == nil {
					note(member, reply.Status)
				}
			})
		}
	}
	requests.Wait()
	return s
}

// Stats is the layer's current figures.
type Stats struct {
	store.Usage
	Repaired                 int64
	SentBytes, ReceivedBytes int64
	// Links and LacksHandover are by member of the committee. A node that holds no fragments does not
	// ask about handover, and has false for all.
	Links        []engine.Link
	LacksCustody []bool
}

// Stats returns the figures for a recent state of the chain.
func (k *Keeper) Stats(chain *blocks.Chain) Stats {
	size := chain.Committee().Size()
	stats := Stats{Usage: k.store.Usage(), Repaired: k.scrubber.Repaired(), Links: make([]engine.Link, size), LacksCustody: make([]bool, size)}
	stats.SentBytes, stats.ReceivedBytes = k.endpoint.Bytes()
	if e := k.engine(chain.Epoch()); e != nil {
		stats.Links = e.Links()
	}
	if _, member := chain.Member(k.cfg.Address); chain.Epoch() > 0 && (member || stats.Kept > 0) {
		s := k.survey.Load()
		for i := range size {
			stats.LacksCustody[i] = s == nil || s.epoch != chain.Epoch() || !s.handedOver[i]
		}
	}
	return stats
}
