package transport

import (
	"context"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// posing is a listener whose next connections seem to come from an address that the test picks.
type posing struct {
	net.Listener
	from atomic.Pointer[net.TCPAddr]
}

type posed struct {
	net.Conn
	from net.Addr
}

func (c posed) RemoteAddr() net.Addr { return c.from }

func (l *posing) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return posed{Conn: c, from: l.from.Load()}, err
}

// guest returns a connected client with a key of its own.
func (s *server) guest(t *testing.T, from string, seed byte) *Client {
	s.listener.from.Store(&net.TCPAddr{IP: net.ParseIP(from), Port: int(seed)})
	c := s.clientWith(t, seed)
	require.NoError(t, ask(t.Context(), c, 1))
	return c
}

func TestManyKeysOfOneSourcePushOutOnlyEachOther(t *testing.T) {
	for name, from := range map[string][]string{
		"IPv4": {"192.0.2.1", "192.0.2.2", "::ffff:192.0.2.2", "192.0.2.2", "192.0.2.2"},
		"IPv6": {"2001:db8:0:1::1", "2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8::4"},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, 3, 1<<30)
			var guests []*Client
			for i, address := range from {
				guests = append(guests, s.guest(t, address, byte(2+i)))
			}
			eventually(t, func() bool { return !connected(guests[1]) })
			require.True(t, connected(guests[0]))
		})
	}
}

func TestManyConnectionsOfOneKeyPushOutOnlyEachOther(t *testing.T) {
	s := serve(t, 3, 1<<30)
	modest, greedy := s.guest(t, "192.0.2.1", 2), s.guest(t, "192.0.2.1", 3)
	s.guest(t, "192.0.2.1", 3)
	s.guest(t, "192.0.2.1", 3)
	eventually(t, func() bool { return !connected(greedy) || !connected(modest) })
	require.True(t, connected(modest))
}

func TestOneSourceCannotHoldAllTurns(t *testing.T) {
	const crowd = 2*guestRequests + 1
	s := serve(t, crowd+1, 1<<30)
	modest := s.guest(t, "192.0.2.1", 2)
	var greedy []*Client
	for i := range byte(crowd) {
		greedy = append(greedy, s.guest(t, "192.0.2.2", 3+i))
	}
	var held errgroup.Group
	for _, c := range greedy {
		held.Go(func() error { return ask(t.Context(), c, heldRequest) })
	}
	s.awaitRequests(t, 1+crowd+guestRequests)
	require.NoError(t, ask(t.Context(), modest, 1))
	require.EqualValues(t, 1+crowd+guestRequests+1, s.requests.Load())
	close(s.release)
	require.NoError(t, held.Wait())
}

func TestSourcesGetTheSameBytesWhateverTheirKeysAndRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const perSecond = 1000 * minRequestBytes
		var c clients
		c.init(&RequestConfig{GuestBytesPerSecond: perSecond, MaxBytes: func() (int, int) { return 0, 0 }})
		ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
		defer cancel()
		var modest, greedy atomic.Int64
		var guests sync.WaitGroup
		keepAsking := func(guest party, bytes int, got *atomic.Int64) {
			for c.charge(ctx, guest, bytes) == nil {
				got.Add(int64(bytes))
			}
		}
		guests.Go(func() { keepAsking(party{"modest", "key"}, minRequestBytes, &modest) })
		for key := range guestRequests {
			guests.Go(func() { keepAsking(party{"greedy", strconv.Itoa(key)}, 10*minRequestBytes, &greedy) })
		}
		guests.Wait()
		require.InEpsilon(t, 2*perSecond, modest.Load(), 0.05)
		require.InEpsilon(t, 2*perSecond, greedy.Load(), 0.05)
	})
}

// The modest guest has one key and the least that a request is charged. The other has all turns and
// asks for four times as much with each.
func TestAGuestIsNotHeldUpByACrowdFromOneSource(t *testing.T) {
	const requests, large = 40, 4*minRequestBytes - 100
	s := serve(t, 1+guestRequests, 100*minRequestBytes)
	modest := s.guest(t, "192.0.2.1", 2)
	var greedy []*Client
	for i := range byte(guestRequests) {
		greedy = append(greedy, s.guest(t, "192.0.2.2", 3+i))
	}
	ctx, stop := context.WithCancel(t.Context())
	var answered atomic.Int64
	var crowd errgroup.Group
	for _, c := range greedy {
		crowd.Go(func() error {
			for ask(ctx, c, large) == nil {
				answered.Add(1)
			}
			return nil
		})
	}
	eventually(t, func() bool { return answered.Load() >= guestRequests })
	before := answered.Load()
	for range requests {
		require.NoError(t, ask(t.Context(), modest, 1))
	}
	// Equal bytes are a quarter as many requests, and turns in the order of arrival eight times as
	// many. What lies between allows for the time in which the modest guest is not asking.
	require.Less(t, answered.Load()-before, int64(4*requests))
	stop()
	require.NoError(t, crowd.Wait())
}

func TestTurnsGoRoundTheSourcesAndWithinOneRoundItsKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue := turns{limit: 1}
		release, err := queue.take(t.Context(), party{"a", "1"})
		require.NoError(t, err)
		var order []string
		for _, name := range []string{"a1", "a1", "a1", "a2", "b1", "b2", "c1"} {
			go func() {
				if release, err := queue.take(t.Context(), party{name[:1], name[1:]}); err == nil {
					order = append(order, name)
					release()
				}
			}()
			synctest.Wait()
		}
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		_, err = queue.take(gone, party{"d", "1"})
		require.ErrorIs(t, err, context.Canceled)
		release()
		synctest.Wait()
		require.Equal(t, []string{"b1", "c1", "a2", "b2", "a1", "a1", "a1"}, order)
		require.Empty(t, queue.claims)
		require.Zero(t, queue.held)
	})
}

func TestTheReserveOfTurnsIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		queue := turns{limit: 2, reserve: 1}
		var granted []string
		for _, source := range []string{"a", "a", "a", "b", "c"} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			if _, err := queue.take(ctx, party{source, "key"}); err == nil {
				granted = append(granted, source)
			}
			cancel()
		}
		require.Equal(t, []string{"a", "a", "b"}, granted)
	})
}
