package handover

import (
	"slices"

	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/internal/pb"
)

// duty returns the owners whose halves this node stores, rising. An archive adds as many as rebuild a
// batch. It can then answer like any other holder, and nobody has to trust it.
func (h *Handover) duty(p *placement) []uint32 {
	owners := p.heldBy(h.cfg.ID)
	if !h.cfg.Archive {
		return owners
	}
	missing := p.Committee.Code().K()
	for _, owner := range owners {
		missing -= p.Committee.Kept(int(owner)).Count
	}
	for owner := uint32(0); missing > 0; owner++ {
		if !slices.Contains(owners, owner) {
			owners, missing = append(owners, owner), missing-p.Committee.Kept(int(owner)).Count
		}
	}
	slices.Sort(owners)
	return owners
}

// Keep stores what is an archive's duty of a payload that the engine has rebuilt.
func (h *Handover) Keep(batch pb.Batch, payload []byte) error {
	p, err := h.holders.of(batch.Epoch)
	if err != nil {
		return err
	}
	if lacking, err := h.lacking(p, batch); len(lacking) == 0 {
		return err
	}
	encoding, err := p.Committee.Code().Encode(payload)
	if err != nil {
		return err
	}
	if err := h.storeDuty(p, batch, encoding); err != nil {
		return store.Failed(err)
	}
	return nil
}
