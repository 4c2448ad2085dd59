package transport

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

func openQueue(limit int) *queue {
	q := newQueue([protocol.Classes]int{limit, limit, limit})
	q.setOpen(true)
	return q
}

func drain(q *queue) (messages []*Message) {
	for msg := q.pop(); msg != nil; msg = q.pop() {
		messages = append(messages, msg)
	}
	return messages
}

func TestTheQueueOrdersByClassAndDropsRepeatedFragments(t *testing.T) {
	q, run := openQueue(1<<20), &pb.Run{Data: []byte("data")}
	dones, kept, spare := Encode(&pb.Dones{}), Encode(&pb.Disperse{Kept: run}), Encode(&pb.Disperse{Spare: run})
	for range 2 { // What has left the queue may enter it again.
		for _, msg := range []*Message{fragments(1), kept, dones, fragments(1), spare, kept, fragments(2), dones} {
			q.push(msg)
		}
		require.Equal(t, []*Message{dones, dones, kept, spare, fragments(1), fragments(2)}, drain(q))
	}
}

func TestEachClassHasItsOwnBound(t *testing.T) {
	q := openQueue(2 * fragments(1).bytes())
	require.True(t, q.push(fragments(1)))
	require.True(t, q.push(fragments(2)))
	require.False(t, q.push(fragments(3)))
	require.True(t, q.push(&Message{frame: make([]byte, 1<<20)}), "an empty class takes any one frame")
	require.False(t, q.push(&Message{}))

	q.setOpen(false)
	q.push(fragments(3))
	q.setOpen(true)
	require.True(t, q.push(fragments(1)))
	require.Equal(t, []*Message{fragments(1)}, drain(q), "nothing outlives a link")
}

func TestSendWaitEnds(t *testing.T) {
	for _, end := range []func(*queue, context.CancelFunc){
		func(q *queue, _ context.CancelFunc) { q.pop() },
		func(q *queue, _ context.CancelFunc) { q.setOpen(false) },
		func(_ *queue, cancel context.CancelFunc) { cancel() },
	} {
		synctest.Test(t, func(t *testing.T) {
			q, sent := openQueue(1), make(chan struct{}, 1)
			q.push(fragments(1))
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			go func() {
				(&Transport{links: []*link{{queue: q}}}).SendWait(ctx, 0, fragments(2))
				sent <- struct{}{}
			}()
			synctest.Wait()
			require.Empty(t, sent)
			end(q, cancel)
			synctest.Wait()
			require.Len(t, sent, 1)
		})
	}
}

func TestAReplyWaitsForItsQueuedCopy(t *testing.T) {
	q := openQueue(1 << 20)
	require.True(t, q.push(fragments(1)))
	require.False(t, q.push(fragments(1)), "or repeating a Get would cost a peer nothing")
	q.pop()
	require.True(t, q.push(fragments(1)))
}

func TestWithdrawingLeavesRepliesAndOtherBatches(t *testing.T) {
	ordered, run := pb.Batch{Root: pb.Hash{1}}, &pb.Run{Data: []byte("data")}
	stale, other := Encode(&pb.Disperse{Batch: ordered, Kept: run}), Encode(&pb.Disperse{Kept: run})
	reply := Encode(&pb.Fragments{Batch: ordered, Run: *run})
	q := openQueue(stale.bytes() + other.bytes())
	for _, msg := range []*Message{stale, other, reply} {
		require.True(t, q.push(msg))
	}
	q.withdraw(map[pb.Batch]bool{ordered: true})
	require.True(t, q.push(stale), "its room and its key are free")
	require.Equal(t, []*Message{other, stale, reply}, drain(q))
}
