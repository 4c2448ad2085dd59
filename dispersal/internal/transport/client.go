package transport

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/eavid/eavid/internal/pb"
)

const (
	// maxUnanswered bounds the requests under way on one connection.
	maxUnanswered = 64
	// maxReplyFields bounds the runs or entries in a reply.
	maxReplyFields = 4200
	// refusedFor is how long requests fail at once after a dial has.
	refusedFor = 500 * time.Millisecond
)

// Client makes requests to one node. It connects when it has to, and an idle connection ends by itself,
// so it needs no closing. It is safe for concurrent use.
type Client struct {
	endpoint *Endpoint
	peer     Peer
	// heard is when the node last replied, in Unix nanoseconds.
	heard atomic.Int64

	turn      chan struct{} // Guards the rest, and keeps requests in the order of their waiters.
	line      *line
	refusal   error
	refusedAt time.Time
}

// line is one connection of a client.
type line struct {
	*conn
	waiters chan chan *pb.Reply
}

// Client returns a new client of a node, or with no key of whichever is at the address.
// The endpoint needs a RequestConfig.
func (g *Endpoint) Client(peer Peer) *Client {
	return &Client{endpoint: g, peer: peer, turn: make(chan struct{}, 1)}
}

// Silent reports whether the node has not replied to anything for so long.
func (c *Client) Silent(d time.Duration) bool { return time.Since(time.Unix(0, c.heard.Load())) > d }

// Request returns the node's reply. After an error the node may or may not have got the request.
func (c *Client) Request(ctx context.Context, request *pb.Request) (*pb.Reply, error) {
	waiter := make(chan *pb.Reply, 1)
	l, err := c.send(ctx, request, waiter)
	if err == nil {
		select {
		case reply := <-waiter:
			return reply, nil
		case <-l.ctx.Done():
			err = errors.New("the connection has ended")
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return nil, fmt.Errorf("calling %s: %w", c.peer.Address, err)
}

func (c *Client) send(ctx context.Context, request *pb.Request, waiter chan *pb.Reply) (*line, error) {
	select {
	case c.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// A dial or a write may take long, and one that is cut short would fail the other requests too.
	var l *line
	sent := make(chan error, 1)
	go func() {
		defer func() { <-c.turn }()
		err := c.connect()
		if l = c.line; err == nil {
			err = l.push(request, waiter)
		}
		sent <- err
	}()
	select {
	case err := <-sent:
		return l, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Client) connect() error {
	if c.line != nil && c.line.ctx.Err() == nil {
		return nil
	}
	if time.Since(c.refusedAt) < refusedFor {
		return c.refusal
	}
	conn, closeConn, err := c.endpoint.connect(c.endpoint.ctx, c.peer, pb.Hello{})
	if err != nil {
		c.refusal, c.refusedAt = err, time.Now()
		return err
	}
	c.line = &line{conn: conn, waiters: make(chan chan *pb.Reply, maxUnanswered)}
	go c.read(c.line, closeConn)
	return nil
}

func (l *line) push(request *pb.Request, waiter chan *pb.Reply) error {
	select {
	case l.waiters <- waiter:
	case <-l.ctx.Done():
		return l.ctx.Err()
	}
	err := l.send(request)
	if err != nil {
		l.close()
	}
	return err
}

func (c *Client) read(l *line, closeConn func()) {
	defer closeConn()
	for {
		_, limit := c.endpoint.cfg.Requests.MaxBytes()
		frame, err := readFrame(l.tls, limit)
		reply := &pb.Reply{}
		if err != nil || pb.Decode(frame, reply, maxReplyFields) != nil {
			return
		}
		c.heard.Store(time.Now().UnixNano())
		select {
		case waiter := <-l.waiters:
			waiter <- reply
		default:
			return // A reply to no request.
		}
	}
}
