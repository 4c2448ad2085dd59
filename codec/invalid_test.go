package codec_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/dev/forge"
)

// claim lays fragments out as a proof, whatever they decode to.
func (s source) claim(ranges ...codec.Range) codec.InvalidProof {
	var proof []byte
	numbers := func(numbers ...int) {
		for _, number := range numbers {
			proof = binary.BigEndian.AppendUint32(proof, uint32(number))
		}
	}
	numbers(s.code.K(), s.code.Fragments(), s.commitment.FragmentSize)
	for _, r := range ranges {
		run := s.run(r)
		numbers(r.Start, r.Count, len(run.Proof))
		proof = slices.Concat(proof, run.Data, run.Proof)
	}
	return proof
}

func TestOnlyAnInvalidRootHasAProof(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		k := rapid.IntRange(1, 12).Draw(t, "k")
		n := k + rapid.OneOf(rapid.IntRange(1, 25), rapid.IntRange(256, 260)).Draw(t, "parity")
		code, payload := newCode(t, k, n), append(randomBytes(64*k*rapid.IntRange(0, 3).Draw(t, "stripes")+20), 1)
		some := slices.Sorted(slices.Values(rapid.SliceOfNDistinct(rapid.IntRange(0, n-1), k, k, rapid.ID).Draw(t, "held")))
		valid := encode(t, code, payload)
		require.ErrorContains(t, valid.claim(singles(some)...).Verify(valid.commitment.Root), "those of a payload")

		forged := forgeries(code, payload)
		s := forged[rapid.SampledFrom(slices.Sorted(maps.Keys(forged))).Draw(t, "forgery")]
		require.NoError(t, s.claim(singles(some)...).Verify(s.commitment.Root))
		start := rapid.IntRange(0, n-1).Draw(t, "start")
		overlapping := codec.Range{Start: start, Count: rapid.IntRange(1, n-start).Draw(t, "count")}
		_, err := s.decode(t, append(singles(some), overlapping)...)
		proof := codec.ProofOf(fmt.Errorf("wrapped: %w", err))
		require.NoError(t, proof.Verify(s.commitment.Root))
		require.ErrorIs(t, proof.Verify(valid.commitment.Root), codec.ErrProof)

		changed := bytes.Clone(proof)
		changed[rapid.IntRange(0, len(proof)-1).Draw(t, "at")] ^= rapid.ByteRange(1, 255).Draw(t, "bits")
		for _, other := range []codec.InvalidProof{changed, proof[:len(proof)-1], append(proof, 0)} {
			err := other.Verify(s.commitment.Root)
			require.ErrorIs(t, err, codec.ErrProof)
			require.NotErrorIs(t, err, codec.ErrInvalid)
		}
	})
}

func TestAProofOutlastsTheMemoryOfItsFragments(t *testing.T) {
	code := newCode(t, 3, 8)
	s := forgeries(code, randomBytes(300))["changed last parity"]
	runs := s.verify(t, s.last())
	_, err := code.Decode(s.commitment, runs)
	clear(runs[0].Run().Data)
	require.NoError(t, codec.ProofOf(err).Verify(s.commitment.Root))
	require.Nil(t, codec.ProofOf(codec.ErrInvalid))
}

func TestNoNumberInAProofIsTrusted(t *testing.T) {
	s := forgeries(newCode(t, 3, 8), randomBytes(300))["changed last parity"]
	for field := range 6 { // Those of the proof, and of its run.
		for _, number := range []uint32{0, 1, 1 << 16, math.MaxInt32, math.MaxInt32 + 1, math.MaxUint32} {
			proof := s.claim(s.last())
			binary.BigEndian.PutUint32(proof[4*field:], number)
			require.ErrorIs(t, proof.Verify(s.commitment.Root), codec.ErrProof, "%d in field %d", number, field)
		}
	}
}

func FuzzInvalidProof(f *testing.F) {
	for _, code := range []*codec.Code{newCode(f, 3, 8), newCode(f, 1, 2)} {
		payload := randomBytes(300)
		for _, s := range []source{encode(f, code, payload), forgeries(code, payload)["changed first parity"]} {
			f.Add(payload, uint8(code.K()-1), uint8(code.Fragments()-code.K()-1), []byte(s.claim(s.last())))
			f.Add(payload, uint8(code.K()-1), uint8(code.Fragments()-code.K()-1), []byte(s.claim(codec.Range{Count: code.K()})))
		}
	}
	f.Fuzz(func(t *testing.T, payload []byte, k, parity uint8, proof []byte) {
		valid := encode(t, newCode(t, 1+int(k%16), 2+int(k%16)+int(parity%32)), payload)
		require.ErrorIs(t, codec.InvalidProof(proof).Verify(valid.commitment.Root), codec.ErrProof)
		require.ErrorIs(t, valid.claim(valid.last()).Verify(valid.commitment.Root), codec.ErrProof)
	})
}

func TestVerifySaysWhenACodeIsTooWideToCheck(t *testing.T) {
	code, err := codec.NewCode(4, 64)
	require.NoError(t, err)
	forged := forge.NonCodeword(code, bytes.Repeat([]byte{1}, 256<<10), 0)
	first := codec.Range{Count: code.K()}
	run, err := code.Verify(forged.Commitment, first, forged.Run(first))
	require.NoError(t, err)
	_, err = code.Decode(forged.Commitment, []*codec.Verified{run})
	require.ErrorIs(t, err, codec.ErrInvalid)
	require.ErrorContains(t, codec.ProofOf(err).Verify(forged.Commitment.Root), "expands over 8 times")
}
