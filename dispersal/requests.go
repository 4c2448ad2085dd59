package dispersal

import (
	"context"
	"crypto/ed25519"
	"errors"
	"slices"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/store"
	"github.com/eavid/eavid/dispersal/internal/transport"
	"github.com/eavid/eavid/internal/pb"
)

// Beside the links of a committee, any node with a Log may make requests of any other.

const (
	// A request holds at most one payload. A reply holds at most all fragments of one, which are under
	// codec.MaxExpansion times its size, with their padding and proofs.
	requestOverheadBytes = 1 << 10
	replyOverheadBytes   = 8 << 20
)

var errNoLog = errors.New("dispersal: only a node with a Log makes requests")

// Status is how far another node has come.
type Status struct {
	// Epoch and Executed are those of its log's tip.
	Epoch, Executed uint64
}

// Forwarded is data that a node with no lane hands to a member, for that to disperse.
type Forwarded struct {
	// Status is the sender's.
	Status Status
	// Payload is up to MaxPayloadBytes.
	Payload []byte
}

// StatusOf asks another node how far it has come.
func (n *Node) StatusOf(ctx context.Context, peer Peer) (Status, error) {
	reply, err := n.request(ctx, peer, &pb.Request{})
	return Status{Epoch: reply.Status.Epoch, Executed: uint64(max(reply.Status.ExecutedHeight, 0))}, err
}

// Forward returns the answer of another node's Config.OnForward. After an error that may or may not
// have been called.
func (n *Node) Forward(ctx context.Context, peer Peer, f Forwarded) ([]byte, error) {
	reply, err := n.request(ctx, peer, &pb.Request{Forward: &pb.Request_Forward{
		Epoch: f.Status.Epoch, ExecutedHeight: int64(f.Status.Executed), Payload: f.Payload,
	}})
	return reply.Taken, err
}

// History returns the answer of another node's Config.OnHistory, which you have to check.
func (n *Node) History(ctx context.Context, peer Peer, position uint64) ([][]byte, error) {
	reply, err := n.request(ctx, peer, &pb.Request{EntriesFrom: int64(position)})
	return reply.Entries, err
}

// request returns an empty reply with any error.
func (n *Node) request(ctx context.Context, peer Peer, request *pb.Request) (*pb.Reply, error) {
	if n.cfg.Log == nil {
		return &pb.Reply{}, errNoLog
	}
	client := n.forwarding.Client
	if request.EntriesFrom > 0 {
		client = n.handover.Client
	}
	reply, err := client(transport.Peer(peer)).Request(ctx, request)
	if err != nil {
		return &pb.Reply{}, err
	}
	return reply, nil
}

func (n *Node) requestConfig() *transport.RequestConfig {
	return &transport.RequestConfig{
		MaxBytes: func() (request, reply int) {
			payload := n.limits(n.cfg.Log.Tip()).MaxPayloadBytes
			return payload + requestOverheadBytes, codec.MaxExpansion*payload + replyOverheadBytes
		},
		IsValidator: func(key ed25519.PublicKey) bool {
			return slices.ContainsFunc(n.cfg.Log.Tip().Epoch.Members, func(m Member) bool { return key.Equal(m.Peer.Key) })
		},
		AdmitGuest:          n.cfg.AdmitGuest,
		Answer:              n.answer,
		GuestConnections:    n.cfg.GuestConnections,
		GuestBytesPerSecond: n.cfg.GuestBytesPerSecond,
	}
}

func (n *Node) answer(ctx context.Context, request *pb.Request) (reply *pb.Reply, err error) {
	select {
	case <-n.opened:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	reply = &pb.Reply{Status: n.handover.Status()}
	switch fetch, forward := request.Fetch, request.Forward; {
	case fetch != nil:
		err = n.answerFetch(fetch, reply)
	case forward != nil && n.cfg.OnForward != nil:
		status := Status{Epoch: forward.Epoch, Executed: uint64(max(forward.ExecutedHeight, 0))}
		reply.Taken, err = n.cfg.OnForward(ctx, Forwarded{Status: status, Payload: forward.Payload})
	case request.EntriesFrom > 0 && n.cfg.OnHistory != nil && uint64(request.EntriesFrom) <= n.cfg.Log.Tip().Position:
		reply.Entries, err = n.cfg.OnHistory(ctx, uint64(request.EntriesFrom))
	}
	return reply, err
}

func (n *Node) answerFetch(fetch *pb.Request_Fetch, reply *pb.Reply) error {
	if fetch.EvidenceOnly {
		if entry, err := n.store.Entry(fetch.Batch); !entry.Evidence {
			return err
		}
	}
	pieces, err := n.scrubber.Pieces(fetch.Batch, fetch.Spares)
	if err == nil && len(pieces) == 0 {
		reply.Expired, err = n.store.Expired(fetch.Batch.ID)
	}
	reply.Runs, reply.Recoded = store.Split(pieces)
	return err
}
