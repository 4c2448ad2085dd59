package codec_test

import (
	"bytes"
	"math"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dev/forge"
)

func forged(code *codec.Code, e *forge.Encoding) source { return source{code, e.Commitment, e.Run} }

// forgeries returns invalid encodings near that of a payload which leaves room for padding.
func forgeries(code *codec.Code, payload []byte) map[string]source {
	total := code.K() * code.FragmentSize(len(payload))
	codeword := func(data []byte) source { return forged(code, forge.Codeword(code, data)) }
	padded := func(at int) source {
		data := layOut(payload, total, len(payload))
		data[at] = 1
		return codeword(data)
	}
	return map[string]source{
		"changed data fragment":   forged(code, forge.NonCodeword(code, payload, 0)),
		"changed first parity":    forged(code, forge.NonCodeword(code, payload, code.K())),
		"changed last parity":     forged(code, forge.NonCodeword(code, payload, code.Fragments()-1)),
		"largest length":          forged(code, forge.FalseLength(code, payload, math.MaxUint32)),
		"length overlaps itself":  codeword(layOut(payload, total, total-3)),
		"length cuts the payload": codeword(layOut(payload, total, len(payload)-1)),
		"needlessly large":        codeword(layOut(payload, total+64*code.K(), len(payload))),
		"first padding byte is 1": padded(len(payload)),
		"last padding byte is 1":  padded(total - 5),
	}
}

func TestEverySubsetGivesOneVerdict(t *testing.T) {
	code, payload := newCode(t, 3, 8), randomBytes(300)
	valid, invalid := encode(t, code, payload), forgeries(code, payload)
	// The forged codewords are invalid for their stated reason alone.
	require.Equal(t, valid.commitment, forge.Codeword(code, layOut(payload, 384, 300)).Commitment)

	for set := range uint(1 << 8) {
		var ranges []codec.Range
		for rest := set; rest > 0; rest &= rest - 1 {
			ranges = append(ranges, codec.Range{Start: bits.TrailingZeros(rest), Count: 1})
		}
		if len(ranges) < code.K() {
			_, err := valid.decode(t, slices.Concat(ranges, ranges)...)
			require.ErrorIs(t, err, codec.ErrTooFew, "fragments %08b, twice each", set)
			continue
		}
		valid.requirePayload(t, payload, ranges...)
		for name, s := range invalid {
			_, err := s.decode(t, ranges...)
			require.ErrorIs(t, err, codec.ErrInvalid, "%s, fragments %08b", name, set)
		}
	}
}

func TestLeopardGivesOneVerdict(t *testing.T) {
	code, payload := newCode(t, 87, 258), randomBytes(6000)
	valid, invalid := encode(t, code, payload), forgeries(code, payload)
	random := rand.New(rand.NewPCG(1, 1))
	for _, ranges := range [][]codec.Range{
		{{Count: 87}}, {valid.last()}, {valid.all()}, singles(random.Perm(258)[:87]), singles(random.Perm(258)[:100]),
	} {
		valid.requirePayload(t, payload, ranges...)
		for name, s := range invalid {
			_, err := s.decode(t, ranges...)
			require.ErrorIs(t, err, codec.ErrInvalid, "%s, fragments %v", name, ranges)
		}
	}
}

func TestLeavesOfUnequalSize(t *testing.T) {
	bothCodes(t, func(t *testing.T, code *codec.Code) {
		for _, size := range []int{0, 64, 127, 192} {
			fragments := forge.Fragments(code, randomBytes(500))
			fragments[0] = append(bytes.Clone(fragments[0]), make([]byte, 64)...)[:size]
			s, odd := forged(code, forge.Commit(code, 128, fragments)), codec.Range{Count: 1}

			_, err := code.Verify(s.commitment, odd, s.run(odd))
			require.ErrorIs(t, err, codec.ErrFragment)
			for _, r := range []codec.Range{{Start: 1, Count: code.K()}, s.last()} {
				_, err := s.decode(t, r)
				require.ErrorIs(t, err, codec.ErrInvalid)
			}
		}
	})
}

// The decoded encoding serves every fragment, which is how a node gets the pair that it missed.
func TestAnyCodeRebuildsAllFragments(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		k := rapid.IntRange(1, 20).Draw(t, "k")
		n := k + rapid.OneOf(rapid.IntRange(1, 40), rapid.IntRange(250, 270)).Draw(t, "parity")
		payload := randomBytes(rapid.IntRange(0, 3000).Draw(t, "bytes"))
		held := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "shuffle"), 0)).Perm(n)[:k]

		s := encode(t, newCode(t, k, n), payload)
		decoded, err := s.decode(t, singles(held)...)
		require.NoError(t, err)
		require.Equal(t, payload, decoded.Payload())
		require.Equal(t, s.run(s.all()), sourceOf(t, s.code, decoded).run(s.all()))
	})
}

func TestSizesAtTheBoundaries(t *testing.T) {
	bothCodes(t, func(t *testing.T, code *codec.Code) {
		roots := map[codec.Commitment]bool{}
		for _, boundary := range []int{code.K(), 64, 128, 64 * code.K(), 128 * code.K()} {
			for size := boundary - 5; size <= boundary+1; size++ {
				random, zeros := encode(t, code, randomBytes(size)), encode(t, code, make([]byte, size))
				random.requirePayload(t, randomBytes(size), random.last())
				zeros.requirePayload(t, make([]byte, size), zeros.last())
				require.False(t, roots[zeros.commitment], "trailing zeros must change the root")
				roots[zeros.commitment] = true
			}
		}
	})
}

func TestEveryEqualCommitteeRoundTrips(t *testing.T) {
	for n := 1; n <= 200; n++ {
		committee := newCommittee(t, equalStakes(n)...)
		code := committee.Code()
		require.Equal(t, [2]int{2*n/3 + 1, 2 * n}, [2]int{code.K(), code.Fragments()})
		require.Equal(t, codec.Range{Start: n - 1, Count: 1}, committee.Kept(n-1))

		payload := randomBytes(40 * n)
		s := encode(t, code, payload)
		s.requirePayload(t, payload, codec.Range{Start: (code.K() + 1) / 2, Count: code.K()})
	}
}

func TestLargestBatchRoundTrips(t *testing.T) {
	payload := randomBytes(4<<20 + 1<<10)
	for _, n := range []int{1, 4, 31, 150} {
		s := encode(t, newCommittee(t, equalStakes(n)...).Code(), payload)
		s.requirePayload(t, payload, s.last())
	}
}

func TestDecodeRefusesForeignFragments(t *testing.T) {
	s, other := encode(t, newCode(t, 3, 8), randomBytes(100)), encode(t, newCode(t, 3, 8), randomBytes(101))
	_, err := s.code.Decode(s.commitment, append(s.verify(t, s.last()), other.verify(t, s.last())...))
	require.ErrorIs(t, err, codec.ErrFragment)
	_, err = newCode(t, 2, 4).Decode(s.commitment, s.verify(t, s.last()))
	require.ErrorIs(t, err, codec.ErrFragment)
}

func TestCodeIsSafeForConcurrentUse(t *testing.T) {
	bothCodes(t, func(t *testing.T, code *codec.Code) {
		var group errgroup.Group
		for size := 1000; size < 1016; size++ {
			s := encode(t, code, randomBytes(size))
			runs := s.verify(t, s.last())
			group.Go(func() error {
				decoded, err := code.Decode(s.commitment, runs)
				if err == nil {
					assert.Equal(t, randomBytes(size), decoded.Payload())
				}
				return err
			})
		}
		require.NoError(t, group.Wait())
	})
}

// Peers choose which fragments a node decodes from, so nothing may be cached for each choice.
func TestHeapStaysFlatOverManyDecodes(t *testing.T) {
	s := encode(t, newCode(t, 21, 62), randomBytes(100))
	random := rand.New(rand.NewPCG(1, 1))
	runs := s.verify(t, singles(random.Perm(62))...)
	heapAfter := func(decodes int) int64 {
		for range decodes {
			random.Shuffle(len(runs), func(i, j int) { runs[i], runs[j] = runs[j], runs[i] })
			_, err := s.code.Decode(s.commitment, runs[:21])
			require.NoError(t, err)
		}
		runtime.GC()
		runtime.GC() // Pools take two rounds to empty.
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heapAfter(10)
	require.Less(t, heapAfter(300)-before, int64(256<<10))
	runtime.KeepAlive(s.code)
}

// Whatever a sender puts in the data fragments, and whichever fragment it then spoils, any K give
// the verdict that the format prescribes.
func FuzzDecode(f *testing.F) {
	code := newCode(f, 3, 8)
	f.Add([]byte("payload"), uint32(7), uint8(0), uint64(1))
	f.Add([]byte("payload"), uint32(6), uint8(0), uint64(2))
	f.Add([]byte("payload"), uint32(7), uint8(1<<7), uint64(3))
	f.Add(randomBytes(200), uint32(381), uint8(0), uint64(4))
	f.Fuzz(func(t *testing.T, body []byte, length uint32, spoil uint8, shuffle uint64) {
		size := code.FragmentSize(len(body))
		data := layOut(body, 3*size, int(length))
		fragments := slices.Collect(slices.Chunk(forge.Codeword(code, data).Run(codec.Range{Count: 8}).Data, size))
		if spoil != 0 {
			fragments[bits.TrailingZeros8(spoil)][int(spoil)%size] ^= 1
		}
		s := forged(code, forge.Commit(code, size, fragments))
		held := singles(rand.New(rand.NewPCG(shuffle, 0)).Perm(8)[:3])

		end := int64(length)
		if spoil == 0 && end+4 <= int64(3*size) && end+4 > int64(3*(size-64)) && end >= int64(len(bytes.TrimRight(body, "\x00"))) {
			s.requirePayload(t, data[:length], held...)
		} else {
			_, err := s.decode(t, held...)
			require.ErrorIs(t, err, codec.ErrInvalid)
		}
	})
}
