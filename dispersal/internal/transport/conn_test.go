package transport

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/pb"
)

func FuzzReaders(f *testing.F) {
	f.Add(framed(hello(wireVersion), nil, []byte("frame")))
	f.Add(framed(hello(wireVersion + 1)))
	f.Add(framed(pb.Encode(&pb.Hello{Version: wireVersion, Introduction: []byte("introduction")})))
	f.Add(framed([]byte("cut short"))[:8])
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, stream []byte) {
		if hello, err := new(Endpoint).readHello(bytes.NewReader(stream)); err == nil {
			require.True(t, bytes.Contains(stream, hello.Introduction))
		}
		const limit = 64
		var frames [][]byte
		for r := bytes.NewReader(stream); ; {
			frame, err := readFrame(r, limit)
			if err != nil {
				break
			}
			require.LessOrEqual(t, len(frame), limit)
			frames = append(frames, frame)
		}
		require.True(t, bytes.HasPrefix(stream, framed(frames...)))
	})
}
