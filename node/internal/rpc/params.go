package rpc

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"

	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/eavid/eavid/client"
)

func (s *Service) daParams(_ *rpctypes.Context, change string) (*client.ChainParams, error) {
	chain := s.App.Chain()
	result := &client.ChainParams{Height: chain.ParamsHeight(), Params: chain.Params(), Votes: []client.ParamsVote{}}
	if change != "" {
		result.Changed = new(chain.Params())
		err := json.Unmarshal([]byte(change), result.Changed)
		if err == nil {
			err = chain.CheckParams(*result.Changed)
		}
		if err != nil {
			return nil, fmt.Errorf("the chain cannot take this change: %w", err)
		}
	}
	for member := range chain.Committee().Size() {
		stake := chain.Committee().Stake(member)
		result.TotalStake += stake
		params, votes := chain.ParamsVote(member)
		if !votes {
			continue
		}
		i := slices.IndexFunc(result.Votes, func(v client.ParamsVote) bool { return v.Params == params })
		if i < 0 {
			i, result.Votes = len(result.Votes), append(result.Votes, client.ParamsVote{Params: params})
		}
		result.Votes[i].Stake += stake
		result.Votes[i].Validators = append(result.Votes[i].Validators, chain.Address(member))
	}
	slices.SortStableFunc(result.Votes, func(a, b client.ParamsVote) int { return cmp.Compare(b.Stake, a.Stake) })
	return result, nil
}
