package dispersal

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/eavid/eavid/dispersal/internal/certificate"
	"github.com/eavid/eavid/dispersal/internal/engine"
	"github.com/eavid/eavid/internal/pb"
)

// Certificate shows anyone who knows the committee that some consecutive batches of one lane can be retrieved: no
// other batch under their ids has or will have one, and correct members hold enough fragments of each to decode it. They
// go on doing so through pruning, until a decision collects the id, closes its generation or ends the epoch without having
// ordered the batch. In Lean mode the decode may find a batch invalid.
//
// Different sets of members may certify the same batches, so tell batches apart by their ids.
type Certificate struct{ message pb.Certificate }

// Certify returns a certificate for consecutive batches that [Node.Disperse] has returned, once enough members have
// signed for them. It needs Config.Certificates. A member signs for its holdings from a lane's first open id on and up to
// the first that it lacks, so leave no id out. Once the first batch is ordered or collected, it may return [ErrPassed].
func (n *Node) Certify(ctx context.Context, batches ...Batch) (*Certificate, error) {
	if !n.cfg.Certificates {
		return nil, errors.New("dispersal: Certify needs Config.Certificates")
	}
	if len(batches) == 0 {
		return nil, errors.New("dispersal: no batch to certify")
	}
	c := &Certificate{}
	_, err := n.inEpoch(ctx, batches[0].ID, func(e *engine.Engine) (_ pb.Batch, err error) {
		c.message, err = e.Certify(ctx, messagesOf(batches))
		return pb.Batch{}, err
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Batches returns those that it claims to certify, by rising id.
func (c *Certificate) Batches() []Batch {
	return batchesOf(c.message.Batches[:c.message.Certified])
}

// Verify needs no node. It takes Config.Network, and of the batches' epoch only Number, Committee and the members' keys.
// Without a [Log], that is epoch 0.
func (c *Certificate) Verify(network string, epoch *Epoch) error {
	if epoch == nil || epoch.Committee == nil || len(epoch.Members) != epoch.Committee.Size() {
		return errors.New("dispersal: verifying a certificate needs a committee, and a member for each of its stakes")
	}
	keys := make([]ed25519.PublicKey, len(epoch.Members))
	for i, member := range epoch.Members {
		keys[i] = member.Peer.Key
	}
	if err := (certificate.Committee{Committee: epoch.Committee, Network: network, Epoch: epoch.Number, Keys: keys}).Verify(&c.message); err != nil {
		return fmt.Errorf("dispersal: an invalid certificate: %w", err)
	}
	return nil
}

// MarshalBinary returns the one encoding of the certificate.
func (c *Certificate) MarshalBinary() ([]byte, error) { return pb.Encode(&c.message), nil }

// UnmarshalBinary parses what MarshalBinary returns, and nothing else. Call Verify next.
func (c *Certificate) UnmarshalBinary(data []byte) error {
	m, err := certificate.Parse(bytes.Clone(data))
	if err != nil {
		return fmt.Errorf("dispersal: a malformed certificate: %w", err)
	}
	c.message = m
	return nil
}
