package chainstate

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"

	"github.com/cometbft/cometbft/crypto"
	cryptoenc "github.com/cometbft/cometbft/crypto/encoding"

	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/pb"
)

// Roster is the members of a committee, with what follows from their keys and stakes.
type Roster struct {
	committee *codec.Committee
	keys      []crypto.PubKey
	addresses []crypto.Address // Rising.
	verifier  Verifier
}

// Verifier checks the signatures of the members and of their node keys.
type Verifier struct {
	Member  func(key crypto.PubKey, message, signature []byte) bool
	NodeKey func(key ed25519.PublicKey, message, signature []byte) bool
}

// SetVerifier is for a simulation, which would spend a third of its time on real signatures. Call it
// before the roster is shared.
func (r *Roster) SetVerifier(v Verifier) { r.verifier = v }

// NewRoster takes members by rising address.
func NewRoster(mode pb.Mode, members []pb.Committee_Member) (*Roster, error) {
	r := &Roster{verifier: Verifier{Member: crypto.PubKey.VerifySignature, NodeKey: ed25519.Verify}}
	var stakes []int64
	for i, member := range members {
		key, err := cryptoenc.PubKeyFromProto(member.PubKey)
		if err != nil {
			return nil, fmt.Errorf("a validator's key: %w", err)
		}
		r.keys, r.addresses, stakes = append(r.keys, key), append(r.addresses, key.Address()), append(stakes, member.Stake)
		if i > 0 && bytes.Compare(r.addresses[i-1], r.addresses[i]) >= 0 {
			return nil, fmt.Errorf("validator %s is listed twice or out of order", r.addresses[i])
		}
	}
	var err error
	r.committee, err = mode.NewCommittee(stakes)
	return r, err
}

// Committee returns the validators' shares.
func (r *Roster) Committee() *codec.Committee { return r.committee }

// Address returns a member's validator address.
func (r *Roster) Address(member int) crypto.Address { return r.addresses[member] }

// Member returns the index, which is also the lane, of the validator with an address.
func (r *Roster) Member(address []byte) (int, bool) {
	return slices.BinarySearchFunc(r.addresses, address, func(a crypto.Address, b []byte) int { return bytes.Compare(a, b) })
}

// byAddress returns members in the committee's order. Those with one address keep their own order.
func byAddress(members []pb.Committee_Member) ([]pb.Committee_Member, error) {
	addresses := map[string]crypto.Address{}
	for _, member := range members {
		key, err := cryptoenc.PubKeyFromProto(member.PubKey)
		if err != nil {
			return nil, fmt.Errorf("a validator's key: %w", err)
		}
		addresses[keyOf(member)] = key.Address()
	}
	return slices.SortedStableFunc(slices.Values(members), func(a, b pb.Committee_Member) int {
		return bytes.Compare(addresses[keyOf(a)], addresses[keyOf(b)])
	}), nil
}

func keyOf(member pb.Committee_Member) string { return string(pb.Encode(&member.PubKey)) }
