package dispersal

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/dispersal/internal/handover"
	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/dispersal/internal/transport"
	"github.com/eavid/eavid/internal/pb"
)

// Log is the decisions of your consensus, for a [Node] whose committee may change. The node reads it
// from many goroutines, and changes nothing that it returns. Decisions have consecutive positions, and
// must be durable before the log shows them.
//
// For a decision or an epoch that the log no longer has, return an error wrapping [ErrExpired]. Any
// other error stops the node.
type Log interface {
	// Tip returns the state after the last decision.
	Tip() Tip
	// Decision returns the one at a position, and waits for it if it is not made yet.
	Decision(ctx context.Context, position uint64) (Decision, error)
	// Epoch returns one up to the tip's.
	Epoch(number uint64) (*Epoch, error)
	// AwaitExecuted waits until Tip.Executed has reached a position.
	AwaitExecuted(ctx context.Context, position uint64) error
}

// Tip is the state of a [Log].
type Tip struct {
	// Position is that of the last decision, and Epoch the one that the next will belong to.
	Position uint64
	Epoch    *Epoch
	// Next is the first unordered id of each member's lane. A new epoch gives each lane that is in use
	// a generation above all of earlier epochs.
	Next []BatchID
	// Ahead has, by rising id, the ordered batches that lie beyond those, as they may with Config.AnyOrder. Next is then
	// the first id that is neither ordered nor collected. [Tip.Apply] keeps both.
	Ahead []Batch
	// Limits, if set, take the place of those in the Config.
	Limits Limits
	// Withheld, if set, says of each lane whether this node is against ordering more of it. It then signs no
	// receipt for that lane.
	Withheld []bool
	// Changed is closed by the next decision.
	Changed <-chan struct{}

	// Lowest is the first position that the log still has, and Retained the first whose batches the
	// members must store. While Lowest is the higher one, as on a node that began from a snapshot, the
	// node cannot finish its handover: get the earlier decisions, with [Node.History] if you like.
	Lowest, Retained uint64
	// Executed is the position up to which you have retrieved all that you need. A retrieval stores
	// what this node has to, so the handover stays behind it, and downloads nothing twice.
	Executed uint64
}

func (t *Tip) lanes() protocol.Lanes {
	return protocol.Lanes{Next: idMessages(t.Next), Ahead: messagesOf(t.Ahead)}
}

// Open reports whether a decision may still order a batch under an id. Leave any other out, as when a faulty member
// proposes a certificate again.
func (t *Tip) Open(id BatchID) bool {
	return t.lanes().Open(pb.BatchID(id))
}

// Apply moves Position, Next and Ahead past a decision in any order, unless that is not valid. It gives the tip new
// slices, so copies of it stay as they were. It serves as well to keep track without a Log. It ignores NextEpoch: set
// Epoch, Next and Ahead yourself for a new one.
func (t *Tip) Apply(d Decision) error {
	lanes, err := t.lanes().After(d.internal(), true)
	if err != nil {
		return fmt.Errorf("dispersal: decision %d: %w", d.Position, err)
	}
	t.Position, t.Next, t.Ahead = d.Position, nil, batchesOf(lanes.Ahead)
	for _, id := range lanes.Next {
		t.Next = append(t.Next, BatchID(id))
	}
	return nil
}

// Limits are as in [Config], and may change with the epoch. MaxPayloadBytes also bounds the batches of
// earlier epochs, so it must never fall. A window always has room for the largest batch.
type Limits struct {
	MaxPayloadBytes int
	WindowBatches   int
	WindowBytes     int64
}

// Epoch is a committee and the decisions that it serves. Epochs are numbered from 0.
type Epoch struct {
	Number uint64
	// First and Last are positions. Last is 0 while the epoch lasts.
	First, Last uint64
	Committee   *codec.Committee
	// Members is by index in the committee.
	Members []Member
	// HandoverByNumber is for networks that began with the first release. While the tip's epoch has it, the
	// fragments of earlier epochs are spread by number and not by stake, so that a loss of under 1/3 of
	// the stake may destroy batches. No epoch has it after one that has not.
	HandoverByNumber bool
	// Receipts has the members sign what they hold, for [Node.Receipts]. The first release refuses those.
	Receipts bool
}

// Member is one of a committee.
type Member struct {
	// ID is the same in every epoch, whatever the member's index, stake or key.
	ID []byte
	// Peer may change within an epoch.
	Peer Peer
}

// Member returns the index of the member with an id.
func (e *Epoch) Member(id []byte) (int, bool) {
	i := slices.IndexFunc(e.Members, func(m Member) bool { return bytes.Equal(m.ID, id) })
	return i, i >= 0
}

func (e *Epoch) internal() *handover.Epoch {
	members := make([]handover.Member, len(e.Members))
	for i, m := range e.Members {
		members[i] = handover.Member{ID: m.ID, Peer: transport.Peer(m.Peer)}
	}
	return &handover.Epoch{Number: e.Number, First: e.First, Last: e.Last, Committee: e.Committee, Members: members, ByStake: !e.HandoverByNumber}
}

// handoverLog is a Log in the types of package handover.
type handoverLog struct{ Log }

func (l handoverLog) Tip() handover.Tip {
	t := l.Log.Tip()
	return handover.Tip{Epoch: t.Epoch.internal(), Position: t.Position, Lowest: t.Lowest, Retained: t.Retained, Executed: t.Executed}
}

func (l handoverLog) Epoch(number uint64) (*handover.Epoch, error) {
	epoch, err := l.Log.Epoch(number)
	if err != nil {
		return nil, err
	}
	return epoch.internal(), nil
}

func (l handoverLog) Batches(ctx context.Context, position uint64) ([]pb.Batch, error) {
	d, err := l.Decision(ctx, position)
	return d.internal().Batches, err
}
