package keeper

import (
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dispersal/transport"
	"github.com/eavid/eavid/internal/pb"
)

// suspectFor is how long a node that has failed, lied or been slow is asked last.
const suspectFor = 30 * time.Second

// peerOf returns the zero value for a validator that has not announced itself.
func peerOf(lane pb.Lane) transport.Peer {
	if lane.Identity == nil {
		return transport.Peer{}
	}
	return transport.Peer{Key: lane.Identity.NodeKey, Address: lane.Identity.Address}
}

// contacts keeps one client for each node.
type contacts struct {
	endpoint *transport.Endpoint
	known    *lru.Cache[string, *contact]
}

type contact struct {
	*transport.Client
	suspectUntil atomic.Int64 // In Unix nanoseconds.
}

func newContacts(endpoint *transport.Endpoint) *contacts {
	known, _ := lru.New[string, *contact](2 * codec.MaxValidators) // Only a size below 1 fails.
	return &contacts{endpoint: endpoint, known: known}
}

func (c *contacts) of(peer transport.Peer) *contact {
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
