package node

import (
	"context"
	"os"
	"time"

	"github.com/eavid/eavid/internal/notify"
)

// addrBookPatience ends the wait for a write that has failed. CometBFT logs that.
const addrBookPatience = 5 * time.Second

// watchAddrBook is called before CometBFT's Stop, and what it returns after it. With peer exchange, CometBFT
// replaces the file of its address book once more as it stops, and neither waits for that nor lets others do so.
func (p *parts) watchAddrBook() (awaitSaved func()) {
	if _, exchanges := p.comet.Switch().Reactor("PEX"); !exchanges {
		return func() {}
	}
	file := p.cfg.CometBFT.P2P.AddrBookFile()
	before, _ := os.Stat(file) // A missing file is the same as no other.
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), addrBookPatience)
		defer cancel()
		for notify.Pause(ctx, time.Millisecond) {
			if now, err := os.Stat(file); err == nil && !os.SameFile(before, now) {
				return
			}
		}
	}
}
