package node

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/types"
	cmttime "github.com/cometbft/cometbft/types/time"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/internal/textfile"
)

// Genesis is a genesis file: CometBFT's own, with the chain-wide parameters under the key "eavid", beside
// "app_state".
type Genesis struct {
	Doc    *types.GenesisDoc
	Params blocks.Params
}

// ReadGenesis loads and checks a genesis file.
func ReadGenesis(path string) (*Genesis, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("reading the genesis file: %w", err)
	}
	file, err := parseGenesis(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

func parseGenesis(text []byte) (*Genesis, error) {
	var section struct {
		EAVID json.RawMessage `json:"eavid"`
	}
	if err := json.Unmarshal(text, &section); err != nil {
		var syntax *json.SyntaxError
		if errors.As(err, &syntax) {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
		}
		return nil, err
	}
	file := &Genesis{Params: blocks.DefaultParams()}
	file.Params.ProtocolVersion = 1 // A chain may have begun from this file before there was the key.
	if section.EAVID != nil {
		if err := json.Unmarshal(section.EAVID, &file.Params); err != nil {
			return nil, fmt.Errorf(`in "eavid": %w`, err)
		}
	}
	if _, err := file.Params.MarshalBinary(); err != nil {
		return nil, fmt.Errorf(`in "eavid": %w`, err)
	}
	file.Doc = &types.GenesisDoc{}
	if err := cmtjson.Unmarshal(text, file.Doc); err != nil {
		return nil, err
	}
	for i, validator := range file.Doc.Validators {
		if validator.PubKey == nil || validator.Power < 1 { // CometBFT would panic.
			return nil, fmt.Errorf("validator %d needs a pub_key and a positive power", i)
		}
	}
	return file, file.Doc.ValidateAndComplete()
}

// MarshalJSON implements json.Marshaler.
func (f *Genesis) MarshalJSON() ([]byte, error) {
	doc, err := cmtjson.Marshal(f.Doc)
	if err != nil {
		return nil, err
	}
	params, err := json.Marshal(f.Params)
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(doc[:len(doc)-1], `,"eavid":%s}`, params), nil
}

// Write saves the file.
func (f *Genesis) Write(path string) error {
	text, err := json.MarshalIndent(f, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}

// NewGenesis returns the genesis of a chain with a random name and no validators.
func NewGenesis(params blocks.Params) *Genesis {
	return &Genesis{
		Doc: &types.GenesisDoc{
			ChainID:         "eavid-" + strings.ToLower(rand.Text()[:6]),
			GenesisTime:     cmttime.Now(),
			InitialHeight:   1,
			ConsensusParams: types.DefaultConsensusParams(),
		},
		Params: params,
	}
}
