package transport

import (
	"bytes"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestABufferedSocketWritesWhenFullOrFlushed(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { require.NoError(t, listener.Close()) }()
	near, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	require.NoError(t, err)
	far, err := listener.Accept()
	require.NoError(t, err)
	defer func() { require.NoError(t, far.Close()) }()
	g := &Endpoint{}
	from, to := &buffered{Conn: socket{Conn: near, g: g}}, &buffered{Conn: socket{Conn: far, g: g}}
	var written []byte
	write := func(data []byte) (sent int) {
		_, err := from.Write(data)
		require.NoError(t, err)
		written = append(written, data...)
		return int(g.sent.Load())
	}
	to.buffer()
	read := make(chan []byte, 1)
	go func() {
		data, _ := io.ReadAll(to)
		read <- data
	}()

	require.Equal(t, 5, write([]byte("hello")))
	from.buffer()
	require.Equal(t, 5, write([]byte("held back")))
	require.Equal(t, 5+socketBufferBytes, write(bytes.Repeat([]byte{1}, socketBufferBytes)))
	require.NoError(t, from.Flush())
	require.NoError(t, near.Close())
	require.Equal(t, written, <-read)
	sent, received := g.Bytes()
	require.EqualValues(t, len(written), sent)
	require.Equal(t, sent, received)
}

func TestAWriteOutlastsTheStallTimeoutOnlyWhileItMoves(t *testing.T) {
	for bytesPerRead, moves := range map[int]bool{recordBytes: true, 100: false} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			var reader sync.WaitGroup
			defer reader.Wait()
			reader.Go(func() {
				for err := error(nil); err == nil; _, err = far.Read(make([]byte, bytesPerRead)) {
					time.Sleep(stallTimeout * 2 / 3) // On the test's own clock.
				}
			})
			n, err := socket{Conn: near, g: &Endpoint{}}.Write(make([]byte, socketBufferBytes))
			require.NoError(t, near.Close())
			require.Equal(t, moves, err == nil)
			require.Equal(t, moves, n == socketBufferBytes)
		})
	}
}
