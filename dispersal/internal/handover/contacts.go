package handover

import (
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/transport"
)

// suspectFor is how long a node that has failed, lied or been slow is asked last.
const suspectFor = 30 * time.Second

// Contacts keeps one client for each node.
type Contacts struct {
	endpoint *transport.Endpoint
	known    *lru.Cache[string, *contact]
}

type contact struct {
	*transport.Client
	suspectUntil atomic.Int64 // In Unix nanoseconds.
}

// NewContacts returns an empty set.
func NewContacts(endpoint *transport.Endpoint) *Contacts {
	known, _ := lru.New[string, *contact](2 * codec.MaxValidators) // Only a size below 1 fails.
	return &Contacts{endpoint: endpoint, known: known}
}

// Client returns the one for a node.
func (c *Contacts) Client(peer transport.Peer) *transport.Client { return c.of(peer).Client }

func (c *Contacts) of(peer transport.Peer) *contact {
	name := string(peer.Key) + peer.Address
	found, ok := c.known.Get(name)
	if !ok {
		found = &contact{Client: c.endpoint.Client(peer)}
		if earlier, raced, _ := c.known.PeekOrAdd(name, found); raced {
			return earlier
		}
	}
	return found
}

func (c *contact) suspect()        { c.suspectUntil.Store(time.Now().Add(suspectFor).UnixNano()) }
func (c *contact) suspected() bool { return time.Now().UnixNano() < c.suspectUntil.Load() }
