// Package search gives CometBFT's query language the meaning that its kv indexer gives it, with
// index keys that hold no event bytes and sort by position.
package search

import (
	"encoding/hex"
	"fmt"
	"math"
	"math/big"
	"strings"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	"github.com/cometbft/cometbft/libs/pubsub/query/syntax"
	"github.com/cometbft/cometbft/types"

	"github.com/eavid/eavid/internal/pb"
	"github.com/eavid/eavid/internal/queries"
)

// Term stands for one attribute with one value.
type Term [16]byte

func termOf(tag, value string) Term {
	sum := pb.Sum("eavid event", []byte(tag), []byte(value))
	return Term(sum[:])
}

// Terms returns what to index of some events.
func Terms(events []abci.Event) []Term {
	var terms []Term
	for _, event := range events {
		for tag, values := range queries.Flatten([]abci.Event{event}, true) {
			for _, value := range values {
				terms = append(terms, termOf(tag, value))
			}
		}
	}
	return terms
}

// Plan is a query, taken apart for a search.
type Plan struct {
	// Only heights from From to To can match.
	From, To int64
	// Hash, if set, names the one transaction to return, whatever else the query says.
	Hash []byte
	// Term, if set, is indexed for every match. Without one, a search reads all its heights.
	Term *Term
	// TermOnly says that all with the term matches.
	TermOnly bool

	events *query.Query // The conditions that remain, or nil.
}

// NewPlan parses a query whose heights go by a tag: types.TxHeightKey or types.BlockHeightKey.
func NewPlan(text, heightTag string) (*Plan, error) {
	q, err := queries.Compile(text)
	if err != nil {
		return nil, err
	}
	p := &Plan{From: 1, To: math.MaxInt64}
	var rest syntax.Query
	for _, c := range q.Syntax() {
		switch {
		case c.Tag == heightTag:
			err = p.narrow(c)
		case c.Tag == types.TxHashKey && heightTag == types.TxHeightKey && c.Op == syntax.TEq:
			p.Hash, err = hex.DecodeString(strings.TrimPrefix(strings.ToLower(c.Arg.Value()), "0x"))
		default:
			if rest = append(rest, c); c.Op == syntax.TEq && c.Arg.Type == syntax.TString && p.Term == nil {
				p.Term = new(termOf(c.Tag, c.Arg.Value()))
			}
		}
		if err != nil {
			return nil, fmt.Errorf("in the condition %s: %w", c, err)
		}
	}
	if p.TermOnly = p.Term != nil && len(rest) == 1; len(rest) > 0 {
		if p.events, err = query.Compile(rest); err != nil {
			return nil, err
		}
	}
	return p, nil
}

func (p *Plan) narrow(c syntax.Condition) error {
	if c.Op == syntax.TExists {
		return nil
	}
	number, _, err := big.ParseFloat(c.Arg.Value(), 10, 128, big.ToZero)
	if err != nil || c.Op == syntax.TContains {
		return fmt.Errorf("%s takes a comparison with a number", c.Tag)
	}
	floor, accuracy := number.Int64()
	floor = min(max(floor, 0), math.MaxInt64-1)
	ceiling := floor
	if accuracy == big.Below {
		ceiling++
	}
	switch c.Op {
	case syntax.TGt:
		p.From = max(p.From, floor+1)
	case syntax.TGeq:
		p.From = max(p.From, ceiling)
	case syntax.TLt:
		p.To = min(p.To, ceiling-1)
	case syntax.TLeq:
		p.To = min(p.To, floor)
	default:
		p.From, p.To = max(p.From, ceiling), min(p.To, floor)
	}
	return nil
}

// HeightsOnly reports whether everything at the plan's heights matches.
func (p *Plan) HeightsOnly() bool { return p.events == nil }

// Matches reports whether the indexed attributes of a single event meet all the conditions.
func (p *Plan) Matches(events []abci.Event) bool {
	if p.events == nil {
		return true
	}
	for i := range events {
		if ok, _ := p.events.Matches(queries.Flatten(events[i:i+1], true)); ok { // It returns no errors.
			return true
		}
	}
	return false
}
