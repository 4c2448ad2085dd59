// Package consensus is the ABCI app that CometBFT sees. It votes on and orders roots, by the rules
// in package blocks, and records each decided block in the ledger. Apart from InitChain it never
// calls the user's app, and it never waits for a retrieval or an execution.
package consensus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/libs/log"

	"github.com/eavid/eavid/internal/abci/ledger"
	"github.com/eavid/eavid/internal/blocks"
	"github.com/eavid/eavid/internal/notify"
	"github.com/eavid/eavid/internal/pb"
)

// Dispersal is what a vote needs of the dispersal layer.
type Dispersal interface {
	// Completed returns the unordered batches of an epoch whose dispersal has completed here, and a
	// channel that is closed when that may have changed.
	Completed(epoch uint64) ([]pb.Batch, <-chan struct{})
}

// Mempool is what ordering needs of this validator's journal.
type Mempool interface {
	FirstUnordered() uint64
	Ordered(height int64, next uint64) error
	SetForwarding(bool)
	Empty() bool
}

// Results is what a vote needs of this node's execution.
type Results interface {
	// Work returns what there is to attest above a checkpoint and above a reconfiguration's height.
	Work(checkpoint, reconfig int64) (blocks.Work, error)
	// NextReconfig returns the first reconfiguration issued above a height, or nil.
	NextReconfig(above int64) (*pb.Reconfig, error)
}

// Config is the fixed input of an App.
type Config struct {
	Ledger  *ledger.Ledger
	Mempool Mempool
	Results Results
	// Params are those in the genesis file.
	Params pb.Params
	// Address is this validator's, and Identity its node's.
	Address  []byte
	Identity pb.Identity
	// Info is the user's app's answer at start, and InitChain calls that app.
	Info      *abci.ResponseInfo
	InitChain func(context.Context, *abci.RequestInitChain) (*abci.ResponseInitChain, error)
	// IdleInterval is the least time between blocks that have nothing to order.
	IdleInterval time.Duration
	// Fail stops the node. After an app's error CometBFT stops only its consensus routine.
	Fail   func(error)
	Logger log.Logger
}

// App implements abci.Application. CometBFT calls its consensus methods one at a time.
type App struct {
	abci.BaseApplication
	cfg       Config
	dispersal atomic.Pointer[Dispersal]

	// The block between FinalizeBlock and Commit.
	entry *pb.Entry
	next  *blocks.Chain
	// committedAt is when the last block was committed here.
	committedAt time.Time

	mu            sync.Mutex
	introductions map[uint32]pb.Introduction // The newest of each member of epoch, this one included.
	epoch         uint64
	announced     notify.Bell
}

// New returns the app, which can replay blocks. It attests no batch until Attach.
func New(cfg Config) (*App, error) {
	a := &App{cfg: cfg, introductions: map[uint32]pb.Introduction{}, announced: notify.NewBell()}
	if chain := cfg.Ledger.Chain(); cfg.Ledger.Height() > 0 {
		if chain.State().Params != cfg.Params {
			return nil, errors.New(`the "eavid" parameters in the genesis file differ from those that this chain ` +
				"started with: restore the file")
		}
		if err := errors.Join(a.recallLane(chain), a.tellMempool(chain)); err != nil {
			return nil, err
		}
	}
	return a, nil
}

// Attach supplies the dispersal layer, which can start only once the committee is known.
func (a *App) Attach(dispersal Dispersal) { a.dispersal.Store(&dispersal) }

func (a *App) completed(epoch uint64) ([]pb.Batch, <-chan struct{}) {
	if dispersal := a.dispersal.Load(); dispersal != nil {
		return (*dispersal).Completed(epoch)
	}
	return nil, nil
}

// Info reports the ledger's height, so that CometBFT replays what it lacks.
func (a *App) Info(context.Context, *abci.RequestInfo) (*abci.ResponseInfo, error) {
	info := &abci.ResponseInfo{Data: "eavid", Version: a.cfg.Info.Version, AppVersion: a.cfg.Info.AppVersion}
	if info.LastBlockHeight = a.cfg.Ledger.Height(); info.LastBlockHeight > 0 {
		chain := a.cfg.Ledger.Chain()
		info.LastBlockAppHash, info.AppVersion = chain.AppHash(), chain.State().Info.Consensus.Version.App
	}
	return info, nil
}

const codeNoMempool = 1

// CheckTx refuses everything: no transaction may enter CometBFT's own mempool.
func (*App) CheckTx(context.Context, *abci.RequestCheckTx) (*abci.ResponseCheckTx, error) {
	return &abci.ResponseCheckTx{Code: codeNoMempool, Log: "eavid does not gossip transactions"}, nil
}

// InsertTx refuses what a peer gossips.
func (*App) InsertTx(context.Context, *abci.RequestInsertTx) (*abci.ResponseInsertTx, error) {
	return &abci.ResponseInsertTx{Code: codeNoMempool}, nil
}

// FinalizeBlock applies the ordering rule.
func (a *App) FinalizeBlock(_ context.Context, req *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	effect, err := a.apply(req.Height, req.Txs)
	if err != nil {
		return nil, a.fail(err)
	}
	a.entry, a.next = effect.Seal(req)
	response := &abci.ResponseFinalizeBlock{
		AppHash: a.next.AppHash(), ValidatorUpdates: effect.Validators, ConsensusParamUpdates: effect.Consensus,
	}
	for range req.Txs {
		response.TxResults = append(response.TxResults, blocks.VotesResult(effect.Batches))
	}
	return response, nil
}

// Commit makes the block durable, which hands it to the executor.
func (a *App) Commit(context.Context, *abci.RequestCommit) (*abci.ResponseCommit, error) {
	// The mempool hears first, so that it knows the batches' height by the time they execute.
	if err := a.tellMempool(a.next); err != nil {
		return nil, a.fail(err)
	}
	if err := a.cfg.Ledger.Append(a.entry, a.next); err != nil {
		return nil, a.fail(fmt.Errorf("the ledger has failed; free up or repair the disk, then restart: %w", err))
	}
	a.committedAt = time.Now()
	response := &abci.ResponseCommit{}
	if a.cfg.Params.RetainHeights > 0 {
		response.RetainHeight = a.cfg.Ledger.Base()
	}
	return response, nil
}

func (a *App) apply(height int64, txs [][]byte) (blocks.Effect, error) {
	chain := a.cfg.Ledger.Chain()
	if height != chain.Height()+1 {
		return blocks.Effect{}, fmt.Errorf("CometBFT is at block %d, but the ledger expects %d: "+
			"the data folder mixes two copies", height, chain.Height()+1)
	}
	effect, err := chain.Apply(txs)
	if err != nil {
		return blocks.Effect{}, fmt.Errorf("over 2/3 of the stake has voted for block %d, which this release "+
			"finds invalid; check that it is the release that the others run: %w", height, err)
	}
	return effect, nil
}

func (a *App) fail(err error) error {
	a.cfg.Fail(err)
	return err
}
