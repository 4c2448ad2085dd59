package appconn

import (
	"context"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/stretchr/testify/require"
)

// carelessApp reads a transaction's second byte without looking at its length.
type carelessApp struct{ abci.BaseApplication }

func (carelessApp) CheckTx(_ context.Context, r *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return &abci.ResponseCheckTx{Code: uint32(r.Tx[1])}, nil
}

func TestAPanicInCheckTxFailsOnlyThatCall(t *testing.T) {
	c, err := Dial(t.Context(), proxy.NewLocalClientCreator(carelessApp{}), log.NewNopLogger())
	require.NoError(t, err)
	defer c.Close()
	_, err = c.CheckTx(t.Context(), &abci.RequestCheckTx{Tx: []byte{0}})
	require.ErrorContains(t, err, "the app's CheckTx has panicked")
	response, err := c.CheckTx(t.Context(), &abci.RequestCheckTx{Tx: []byte{0, 0}})
	require.NoError(t, err)
	require.True(t, response.IsOK())
}
