package search

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	dbm "github.com/cometbft/cometbft-db"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/libs/pubsub/query"
	"github.com/cometbft/cometbft/state/txindex/kv"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"
)

func TestPlansFindWhatCometBFTsIndexerFinds(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	one := func(options ...string) string { return options[rng.IntN(len(options))] }
	stock := kv.NewTxIndex(dbm.NewMemDB())
	stock.SetLogger(log.NewNopLogger())
	var txs []*abci.TxResult
	for i := range 200 {
		tx := &abci.TxResult{Height: int64(1 + i/10), Index: uint32(i % 10), Tx: fmt.Append(nil, i)}
		for range rng.IntN(3) {
			tx.Result.Events = append(tx.Result.Events, abci.Event{Type: one("pay", "mint"), Attributes: []abci.EventAttribute{
				{Key: "to", Value: one("ann", "bob", "annika"), Index: rng.IntN(5) > 0},
				{Key: "sum", Value: fmt.Sprint(1 + rng.IntN(12)), Index: true},
			}})
		}
		require.NoError(t, stock.Index(tx))
		txs = append(txs, tx)
	}

	matched := 0
	for range 2000 {
		kind, compare := one("pay", "mint"), func() string { return one(" = ", " < ", " <= ", " > ", " >= ") }
		conditions := []string{
			kind + ".to " + one("= 'ann'", "= 'bob'", "= 'nobody'", "CONTAINS 'nn'", "EXISTS"),
			one(kind, "mint") + ".sum" + compare() + fmt.Sprint(1+rng.IntN(12)),
			"tx.height" + compare() + fmt.Sprint(1+rng.IntN(22)),
		}
		rng.Shuffle(len(conditions), func(i, j int) { conditions[i], conditions[j] = conditions[j], conditions[i] })
		text := strings.Join(conditions[:1+rng.IntN(3)], " AND ")

		found, err := stock.Search(t.Context(), query.MustCompile(text))
		require.NoError(t, err)
		var want, got []string
		for _, tx := range found {
			want = append(want, string(tx.Tx))
		}
		plan, err := NewPlan(text, types.TxHeightKey)
		require.NoError(t, err)
		for _, tx := range txs {
			if tx.Height >= plan.From && tx.Height <= plan.To && (plan.TermOnly || plan.Matches(tx.Result.Events)) &&
				(plan.Term == nil || slices.Contains(Terms(tx.Result.Events), *plan.Term)) {
				got = append(got, string(tx.Tx))
			}
		}
		require.ElementsMatch(t, want, got, text)
		matched += min(len(got), 1)
	}
	require.Greater(t, matched, 1000)
}

func TestHeightsAndHashes(t *testing.T) {
	for text, want := range map[string]Plan{
		"tx.height > 2.5 AND tx.height <= 7.9":   {From: 3, To: 7},
		"tx.height >= 2.5 AND tx.height < 7.9":   {From: 3, To: 7},
		"tx.height = 2.5":                        {From: 3, To: 2},
		"tx.height = '4'":                        {From: 4, To: 4},
		"tx.height > 99999999999999999999999999": {From: math.MaxInt64, To: math.MaxInt64},
		"tx.hash = '0xAb01'":                     {From: 1, To: math.MaxInt64, Hash: []byte{0xab, 1}},
	} {
		plan, err := NewPlan(text, types.TxHeightKey)
		require.NoError(t, err, text)
		require.Equal(t, want, *plan, text)
	}
	for text, cause := range map[string]string{
		"tx.height = 'tall'":                 "takes a comparison with a number",
		"tx.hash = 'xyz'":                    "invalid byte",
		"tx.height >":                        "failed to parse query",
		"a.b = '" + strings.Repeat("c", 600): "limit 512",
	} {
		_, err := NewPlan(text, types.TxHeightKey)
		require.ErrorContains(t, err, cause)
	}
}
