package transport

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const maxFrameBytes = 1000

// Frames with which a test tells the receiver's handler what to do.
const (
	refuseFrame = "refuse"
	holdFrame   = "hold"
)

// node is one of two members, which records its events and its log.
type node struct {
	*Transport
	release chan struct{} // Ends the handling of holdFrame.

	mu            sync.Mutex
	frames        []string
	events        []bool // Of Linked.
	introductions []string
	log           bytes.Buffer
}

func record[T any](n *node, list *[]T, event T) {
	n.mu.Lock()
	defer n.mu.Unlock()
	*list = append(*list, event)
}

func recorded[T any](n *node, list *[]T) []T {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(*list)
}

func (n *node) Linked(_ int, up bool)  { record(n, &n.events, up) }
func (n *node) Introduced(data []byte) { record(n, &n.introductions, string(data)) }

func (n *node) Receive(peer int, frame []byte) error {
	if peer == n.cfg.Self {
		panic("a frame from the node itself")
	}
	record(n, &n.frames, string(frame))
	switch string(frame) {
	case refuseFrame:
		return errors.New("refused by the handler")
	case holdFrame:
		select {
		case <-n.release:
		case <-n.ctx.Done():
		}
	}
	return nil
}

func (n *node) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(line)
}

func key(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

func start(t *testing.T, self int, changes ...func(*EndpointConfig)) *node {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	n := &node{release: make(chan struct{})}
	cfg := Config{
		Size: 2, Self: self, MaxFrameBytes: maxFrameBytes, Handler: n,
		QueueBytes: [protocol.Classes]int{1 << 20, 1 << 20, 1},
		Logger:     slog.New(slog.NewTextHandler(n, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	gateCfg := EndpointConfig{Key: key(byte(self)), Listener: listener, Introduced: n.Introduced, Logger: cfg.Logger}
	for _, change := range changes {
		change(&gateCfg)
	}
	endpoint, err := OpenEndpoint(gateCfg)
	require.NoError(t, err)
	n.Transport = New(endpoint, cfg)
	n.Start()
	t.Cleanup(n.Close)
	return n
}

func (n *node) Close() {
	n.Transport.Close()
	n.endpoint.Close()
}

var linkHello = pb.Hello{Committee: make([]byte, len(pb.Hash{}))}

func otherKey(cfg *EndpointConfig) { cfg.Key = key(9) }

func (n *node) public() ed25519.PublicKey {
	return ed25519.PublicKey(n.endpoint.cfg.Key[ed25519.SeedSize:])
}
func (n *node) address() string { return n.endpoint.cfg.Listener.Addr().String() }

// accepts binds the other member, and dials binds it with its address.
func (n *node) accepts(other *node) { n.bind(Peer{Key: other.public()}) }
func (n *node) dials(other *node)   { n.bind(Peer{Key: other.public(), Address: other.address()}) }
func (n *node) bind(peer Peer)      { n.SetPeers([]Peer{peer, peer}) }

func (n *node) up() bool { return n.Transport.Linked(1 - n.cfg.Self) }

func (n *node) send(frame string) { n.Send(1-n.cfg.Self, &Message{frame: []byte(frame)}) }

// pair returns two members with one connection, which the first has dialled.
func pair(t *testing.T) (a, b *node) {
	a, b = start(t, 0), start(t, 1)
	establish(t, a, b)
	return a, b
}

func establish(t *testing.T, dialer, acceptor *node) {
	acceptor.accepts(dialer)
	dialer.dials(acceptor)
	eventually(t, func() bool { return dialer.up() && acceptor.up() })
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, 2*time.Millisecond)
}

func awaitAll[T comparable](t *testing.T, n *node, list *[]T, want ...T) {
	t.Helper()
	eventually(t, func() bool { return len(recorded(n, list)) >= len(want) })
	require.Equal(t, want, recorded(n, list))
}

func (n *node) awaitLog(t *testing.T, text string) {
	t.Helper()
	eventually(t, func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		return bytes.Contains(n.log.Bytes(), []byte(text))
	})
}

// fragments returns a message of the retrieval class.
func fragments(start uint32) *Message { return Encode(&pb.Fragments{Run: pb.Run{Start: start}}) }

// connect opens a TCP connection to a node.
func connect(t *testing.T, to *node) net.Conn {
	raw, err := new(net.Dialer).DialContext(t.Context(), "tcp", to.address())
	require.NoError(t, err)
	t.Cleanup(func() { _ = raw.Close() })
	return raw
}

// speak completes TLS with a node's key and writes frames in one record, whatever the answer.
func (n *node) speak(t *testing.T, to *node, frames ...[]byte) *conn {
	c, closeConn := n.endpoint.open(t.Context(), connect(t, to), dialed)
	t.Cleanup(closeConn)
	require.NoError(t, c.handshake(t.Context()))
	_, err := c.tls.Write(framed(frames...))
	require.NoError(t, err)
	return c
}

func framed(frames ...[]byte) (stream []byte) {
	for _, frame := range frames {
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(len(frame))), frame...)
	}
	return stream
}

func hello(version uint32) []byte {
	return pb.Encode(&pb.Hello{Version: version, Committee: linkHello.Committee})
}
