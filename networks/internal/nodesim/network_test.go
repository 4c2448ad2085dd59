package nodesim

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/eavid/eavid/internal/notify"
)

// network carries byte streams between hosts, with a delay, and can cut a host off.
type network struct {
	mu        sync.Mutex
	listeners map[address]*listener
	isolated  map[address]bool
	delay     map[address]time.Duration
	conns     []*conn
}

type address string

func (address) Network() string  { return "sim" }
func (a address) String() string { return string(a) }

func newNetwork() *network {
	return &network{listeners: map[address]*listener{}, isolated: map[address]bool{}, delay: map[address]time.Duration{}}
}

func (n *network) reaches(a, b address) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.isolated[a] == n.isolated[b]
}

// partition lets the given hosts reach only each other.
func (n *network) partition(hosts ...address) {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.isolated)
	for _, host := range hosts {
		n.isolated[host] = true
	}
	n.conns = slices.DeleteFunc(n.conns, func(c *conn) bool {
		return n.isolated[c.local] != n.isolated[c.remote] && c.Close() == nil
	})
}

func (n *network) listen(host address) *listener {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &listener{network: n, host: host, backlog: make(chan *conn, 64), closed: make(chan struct{})}
	l.close = sync.OnceFunc(func() { close(l.closed) })
	n.listeners[host] = l
	return l
}

func (n *network) dial(from, to address) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.listeners[to]
	if l == nil || n.isolated[from] != n.isolated[to] {
		return nil, errors.New("no route")
	}
	delay := n.delay[from] + n.delay[to]
	there, back := &stream{delay: delay}, &stream{delay: delay}
	select {
	case l.backlog <- &conn{local: to, remote: from, in: there, out: back}:
	default:
		return nil, errors.New("connection refused")
	}
	c := &conn{local: from, remote: to, in: back, out: there}
	n.conns = append(n.conns, c)
	return c, nil
}

type listener struct {
	network *network
	host    address
	backlog chan *conn
	closed  chan struct{}
	close   func()
}

func (l *listener) Addr() net.Addr { return l.host }

func (l *listener) DialContext(_ context.Context, _, to string) (net.Conn, error) {
	return l.network.dial(l.host, address(to))
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.backlog:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.network.mu.Lock()
	defer l.network.mu.Unlock()
	if l.close(); l.network.listeners[l.host] == l {
		delete(l.network.listeners, l.host)
	}
	return nil
}

// stream is one direction of a connection.
type stream struct {
	delay   time.Duration
	changed notify.Broadcast

	mu       sync.Mutex
	segments []segment
	deadline time.Time
	closed   bool
}

type segment struct {
	arrives time.Time
	data    []byte
}

func (s *stream) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Notify()
}

// take returns until when to wait if it has nothing.
func (s *stream) take(p []byte) (n int, until time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch now := time.Now(); {
	case s.closed:
		return 0, now, io.EOF
	case len(s.segments) > 0 && !s.segments[0].arrives.After(now):
		n = copy(p, s.segments[0].data)
		if s.segments[0].data = s.segments[0].data[n:]; len(s.segments[0].data) == 0 {
			s.segments = s.segments[1:]
		}
		return n, now, nil
	case len(s.segments) > 0:
		return 0, s.segments[0].arrives, nil
	case s.deadline.IsZero():
		return 0, now.Add(time.Hour), nil
	case !s.deadline.After(now):
		return 0, now, os.ErrDeadlineExceeded
	}
	return 0, s.deadline, nil
}

type conn struct {
	local, remote address
	in, out       *stream
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		changed := c.in.changed.Next()
		n, until, err := c.in.take(p)
		if n > 0 || err != nil {
			return n, err
		}
		select {
		case <-changed:
		case <-time.After(time.Until(until)):
		}
	}
}

func (c *conn) Write(p []byte) (n int, err error) {
	c.out.update(func() {
		if n, err = 0, net.ErrClosed; !c.out.closed {
			n, err = len(p), nil
			c.out.segments = append(c.out.segments, segment{time.Now().Add(c.out.delay), slices.Clone(p)})
		}
	})
	return n, err
}

// Close lets what this side has written arrive first, as an introduction needs.
func (c *conn) Close() error {
	c.in.update(func() { c.in.closed = true })
	time.AfterFunc(c.out.delay+time.Millisecond, func() { c.out.update(func() { c.out.closed = true }) })
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.deadline = t })
	return nil
}

func (c *conn) SetDeadline(t time.Time) error  { return c.SetReadDeadline(t) }
func (*conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) LocalAddr() net.Addr            { return c.local }
func (c *conn) RemoteAddr() net.Addr           { return c.remote }
