package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"

	"github.com/cometbft/cometbft/config"
	cmtjson "github.com/cometbft/cometbft/libs/json"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/types"
	"github.com/spf13/cobra"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/node"
)

// newHomeCommands returns the small commands that CometBFT has under the same names.
func newHomeCommands() []*cobra.Command {
	command := func(use, short string, run func(dir string) (string, error)) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := cmd.Flags().GetString("home")
			if err != nil {
				return err
			}
			text, err := run(dir)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), text)
			}
			return err
		}}
	}
	loaded := func(run func(*node.Config) (string, error)) func(string) (string, error) {
		return func(dir string) (string, error) {
			cfg, err := node.LoadConfig(dir, nil)
			if err != nil {
				return "", err
			}
			return run(cfg)
		}
	}
	return []*cobra.Command{
		command("init", "Create what a home folder lacks, for a chain of one validator", initHome),
		command("show-node-id", "Print the node's id", loaded(showNodeID)),
		command("show-validator", "Print the validator's public key", loaded(showValidator)),
		command("version", "Print the version", func(string) (string, error) { return version(), nil }),
		command("reset-state", "Remove the blocks and results, which the node gets again from its peers",
			loaded(func(cfg *node.Config) (string, error) {
				return "Removed the blocks, the results and the built-in kvstore. Reset any other app's state too.\n" +
					"Kept the keys, the signing state, the journal and the fragments.", cfg.ResetState()
			})),
		command("unsafe-reset-all", "Remove all data and reset the signing state, to start a new chain",
			loaded(func(cfg *node.Config) (string, error) {
				return "Removed all data, and reset the signing state. Kept the keys.", cfg.ResetAll()
			})),
	}
}

func absent(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// initHome changes no file that exists.
func initHome(dir string) (string, error) {
	configDir := filepath.Join(dir, config.DefaultConfigDir)
	if absent(filepath.Join(configDir, config.DefaultConfigFileName)) {
		if err := os.MkdirAll(configDir, config.DefaultDirPerm); err != nil {
			return "", err
		}
		if err := node.NewConfig(dir).Write(); err != nil {
			return "", err
		}
	}
	cfg, err := node.LoadConfig(dir, nil)
	if err != nil {
		return "", err
	}
	validator, id, err := cfg.EnsureKeys(10)
	if err != nil {
		return "", err
	}
	if path := cfg.CometBFT.GenesisFile(); absent(path) {
		file := node.NewGenesis(blocks.DefaultParams())
		file.Doc.Validators = []types.GenesisValidator{validator}
		if err := file.Write(path); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%s is ready, with node id %s and validator %s.", dir, id, validator.Address), nil
}

func showNodeID(cfg *node.Config) (string, error) {
	key, err := p2p.LoadNodeKey(cfg.CometBFT.NodeKeyFile())
	if err != nil {
		return "", fmt.Errorf("reading the node key: %w", err)
	}
	return string(key.ID()), nil
}

func showValidator(cfg *node.Config) (string, error) {
	key := privval.LoadFilePVEmptyState(cfg.CometBFT.PrivValidatorKeyFile(), "").Key // It exits with a message if it must.
	text, err := cmtjson.Marshal(key.PubKey)
	return string(text), err
}

// release is the version in the name of an archive. "make dist" sets it.
var release string

func version() string {
	own, comet := "unknown", "unknown"
	if info, ok := debug.ReadBuildInfo(); ok {
		own = info.Main.Version
		for _, module := range info.Deps {
			if module.Path == "github.com/cometbft/cometbft" {
				comet = module.Version
			}
		}
	}
	return fmt.Sprintf("eavid %s, CometBFT %s, %s", cmp.Or(release, own), comet, runtime.Version())
}
