package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/tempfile"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/textfile"
)

// A vote on the parameters is a file in the home folder. So it takes the same rights as the validator's
// other settings, and outlasts a restart.

const voteInterval = 250 * time.Millisecond

// paramsVote is that file.
type paramsVote struct {
	From blocks.Params `json:"from"`
	To   blocks.Params `json:"to"`
}

func (c *Config) voteFile() string {
	return filepath.Join(c.CometBFT.RootDir, config.DefaultConfigDir, "params_vote.json")
}

// VoteForParams has the validator of a home folder vote for the parameters to, for as long as the chain
// has those in from. It replaces any earlier vote, and a node that is running takes it up by itself.
func (c *Config) VoteForParams(from, to blocks.Params) error {
	text, err := json.MarshalIndent(paramsVote{From: from, To: to}, "", "  ")
	if err != nil {
		return err
	}
	return tempfile.WriteFileAtomic(c.voteFile(), append(text, '\n'), 0o644)
}

// WithdrawVote undoes VoteForParams.
func (c *Config) WithdrawVote() error {
	if err := os.Remove(c.voteFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (p *parts) followVote(ctx context.Context) error {
	for notify.Pause(ctx, voteInterval) {
		p.readVote()
	}
	return nil
}

// readVote passes on a file that has changed. One that cannot be used is no vote, and is reported once.
func (p *parts) readVote() {
	text, err := textfile.Read(p.cfg.voteFile())
	seen := fmt.Sprint(string(text), err)
	if seen == p.voteText {
		return
	}
	p.voteText = seen
	var vote paramsVote
	if err == nil {
		err = json.Unmarshal(text, &vote)
	}
	if err == nil {
		err = p.app.VoteForParams(vote.From, vote.To)
	}
	if err == nil {
		return
	}
	if !errors.Is(err, fs.ErrNotExist) {
		p.logger.With("module", "eavid").Error(`casting no vote on the parameters: run "eavid params vote" or "eavid params withdraw"`,
			"file", p.cfg.voteFile(), "cause", err)
	}
	_ = p.app.VoteForParams(p.genesis.Params, p.genesis.Params) // Those are valid.
}
