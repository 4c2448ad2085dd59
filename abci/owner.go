package abci

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// A data folder may be a copy of another node's. Its blocks and results serve any node, but its journal and its
// fragments are that node's alone. They move through a folder that says where they are bound, so that a start with
// any keys can finish a move that a crash has cut short.

const (
	ownerFile                      = "owner"
	asidePrefix, leaving, arriving = "set-aside-", "moving-out", "moving-in"
)

var ownParts = []string{"journal", "fragments", ownerFile}

// keyNames returns the node's validator address and its node key, as the owner's file has them.
func (c *Config) keyNames() []string {
	return []string{c.Validator.String(), fmt.Sprintf("%X", []byte(c.Dispersal.Key[ed25519.SeedSize:]))}
}

func (a *App) markOwner() error {
	path, text := a.cfg.dir(ownerFile), strings.Join(a.cfg.keyNames(), " ")+"\n"
	if old, err := os.ReadFile(path); err == nil && string(old) == text {
		return nil
	}
	return disk.OS().Replace(path, []byte(text))
}

func (a *App) ownsFragments(parent string) (own, known bool, err error) {
	return dispersal.Owns(filepath.Join(parent, "fragments"), a.cfg.ChainID, pb.Encode(&a.firstParams), a.cfg.Validator)
}

// takeOver sets another node's parts aside, and brings this one's back if it finds them there, as it does after a
// start with the wrong keys.
func (a *App) takeOver() error {
	if chain := a.ledger.Chain(); a.ledger.Height() > 0 && (chain.State().Info.ChainID != a.cfg.ChainID || chain.FirstParams() != a.firstParams) {
		return nil // The start fails, and says why.
	}
	if err := errors.Join(a.finishLeaving(), a.finishArriving()); err != nil {
		return err
	}
	own, known, err := a.ownsFragments(a.cfg.dir(""))
	if own || err != nil {
		return err
	}
	copied, err := a.isCopy(known)
	if err != nil {
		return err
	}
	aside := a.findOwn()
	if copied || known && aside != "" {
		if err := os.Mkdir(a.cfg.dir(leaving), 0o700); err != nil {
			return err
		}
		if err := errors.Join(disk.OS().SyncDir(a.cfg.dir("")), a.finishLeaving()); err != nil {
			return err
		}
	}
	if aside == "" || exists(a.cfg.dir("journal")) || exists(a.cfg.dir("fragments")) {
		return nil
	}
	a.logger.Info("taking back this node's journal and fragments", "from", aside)
	if err := rename(aside, a.cfg.dir(arriving)); err != nil {
		return err
	}
	return a.finishArriving()
}

// isCopy reports whether the folder is of a node that has neither of this one's keys. The first release has left
// only the fragments to tell by.
func (a *App) isCopy(othersFragments bool) (bool, error) {
	text, err := os.ReadFile(a.cfg.dir(ownerFile))
	if errors.Is(err, fs.ErrNotExist) {
		return othersFragments, nil
	}
	isOwn := func(name string) bool { return slices.Contains(a.cfg.keyNames(), name) }
	return !slices.ContainsFunc(strings.Fields(string(text)), isOwn), err
}

// findOwn returns a folder in which this node's parts are set aside, if there is one that it can read.
func (a *App) findOwn() string {
	entries, _ := os.ReadDir(a.cfg.dir("")) // The ledger is open in it.
	for _, entry := range entries {
		if aside := a.cfg.dir(entry.Name()); strings.HasPrefix(entry.Name(), asidePrefix) {
			if own, _, err := a.ownsFragments(aside); own && err == nil {
				return aside
			}
		}
	}
	return ""
}

func (a *App) finishLeaving() error {
	if !exists(a.cfg.dir(leaving)) {
		return nil
	}
	aside := ""
	for number := 1; aside == "" || exists(aside); number++ {
		aside = a.cfg.dir(fmt.Sprint(asidePrefix, number))
	}
	if err := moveParts(a.cfg.dir(""), a.cfg.dir(leaving)); err != nil {
		return err
	}
	a.logger.Warn("the data folder is a copy of another node's, or was used with other keys: that journal and those fragments "+
		"are set aside, and come back at a start with their validator key. Delete them only if they are of a copy", "set_aside_in", aside)
	return rename(a.cfg.dir(leaving), aside)
}

func (a *App) finishArriving() error {
	if !exists(a.cfg.dir(arriving)) {
		return nil
	}
	if err := moveParts(a.cfg.dir(arriving), a.cfg.dir("")); err != nil {
		return err
	}
	return os.RemoveAll(a.cfg.dir(arriving))
}

func moveParts(from, to string) error {
	for _, part := range ownParts {
		if exists(filepath.Join(from, part)) {
			if err := rename(filepath.Join(from, part), filepath.Join(to, part)); err != nil {
				return err
			}
		}
	}
	return nil
}

func rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return errors.Join(disk.OS().SyncDir(filepath.Dir(to)), disk.OS().SyncDir(filepath.Dir(from)))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
