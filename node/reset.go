package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/privval"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

// KVStoreDir is where, in the data folder, "eavid start" has the built-in kvstore keep its state. A reset
// removes it too. The state of any other app is yours to reset.
const KVStoreDir = "kvstore.db"

// ResetState removes what a node can get again from its peers: the blocks, and all that follows
// from them. It keeps the keys and the signing state, so the node cannot sign twice; the journal,
// which is the only copy of accepted transactions; and the fragments, which the others count on.
func (c *Config) ResetState() error {
	return remove(c.CometBFT, "eavid/results", "eavid/ledger", "state.db", "blockstore.db", "evidence.db", "tx_index.db")
}

// ResetAll removes all of a chain's data and resets the signing state. It keeps only the keys.
func (c *Config) ResetAll() error {
	cfg := c.CometBFT
	if err := c.ResetState(); err != nil {
		return err
	}
	if err := errors.Join(remove(cfg, "eavid"), c.WithdrawVote()); err != nil {
		return err
	}
	if err := os.RemoveAll(cfg.P2P.AddrBookFile()); err != nil {
		return err
	}
	if _, err := os.Stat(cfg.PrivValidatorKeyFile()); err != nil {
		return nil //nolint:nilerr // A remote signer keeps its own state.
	}
	if err := os.MkdirAll(filepath.Dir(cfg.PrivValidatorStateFile()), config.DefaultDirPerm); err != nil {
		return err
	}
	privval.LoadFilePVEmptyState(cfg.PrivValidatorKeyFile(), cfg.PrivValidatorStateFile()).Reset()
	return nil
}

// remove deletes the kvstore, the consensus log, and parts of the data folder.
func remove(cfg *config.Config, names ...string) error {
	// A running node holds this lock, and none can start while it is held here.
	lock, err := storage.OpenFile(filepath.Join(cfg.DBDir(), "eavid", "fragments", "index"), false)
	if err != nil {
		return fmt.Errorf("%s is in use: stop the node first: %w", cfg.DBDir(), err)
	}
	paths := []string{filepath.Join(cfg.DBDir(), KVStoreDir)}
	for _, name := range names {
		paths = append(paths, filepath.Join(cfg.DBDir(), filepath.FromSlash(name)))
	}
	// The log's folder is a setting, and may hold other files.
	logs, err := filepath.Glob(cfg.Consensus.WalFile() + "*")
	for _, path := range append(paths, logs...) {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return errors.Join(err, lock.Close())
}
