package abci

import (
	"io"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
)

// watchedSigner shows each vote once it is signed. That is the only way to get at the signature
// of a precommit that comes too late for CometBFT to keep it.
type watchedSigner struct {
	types.PrivValidator
	signed func(*cmtproto.Vote)
}

func (s watchedSigner) SignVote(chainID string, vote *cmtproto.Vote) error {
	if err := s.PrivValidator.SignVote(chainID, vote); err != nil {
		return err
	}
	s.signed(vote)
	return nil
}

// Close lets CometBFT end its wait for a remote signer when it stops.
func (s watchedSigner) Close() error {
	if closer, ok := s.PrivValidator.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}
