// Package testnet writes the home folders of a chain, and runs its nodes as local processes.
package testnet

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cometbft/cometbft/p2p"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/codec"
	"github.com/eavid/eavid/internal/chainstate"
	"github.com/eavid/eavid/node"
)

// Node i listens on BasePort + PortsPerNode*i + one of these offsets.
const (
	PortP2P       = 0
	PortRPC       = 1
	PortMetrics   = 4
	PortDispersal = 5
	PortGRPC      = 6
	PortsPerNode  = 10
)

const maxPort = 65535

// Spec describes a testnet.
type Spec struct {
	Dir      string
	BasePort int
	Powers   []int64 // One for each node. 0 makes a full node.
	Params   blocks.Params
	// Hosts, if set, gives each node a host of its own, and then all use the ports of node 0.
	Hosts []string
	// Edit, if set, may change each node's configuration before it is written.
	Edit func(index int, cfg *node.Config)
}

// Home returns a node's home folder.
func (s *Spec) Home(index int) string { return filepath.Join(s.Dir, fmt.Sprintf("node%d", index)) }

// Address returns one of a node's addresses on loopback, as host:port.
func (s *Spec) Address(index, offset int) string { return s.on("127.0.0.1", index, offset) }

func (s *Spec) on(host string, index, offset int) string {
	if s.Hosts != nil {
		index = 0
	}
	return net.JoinHostPort(host, strconv.Itoa(s.BasePort+PortsPerNode*index+offset))
}

func (s *Spec) peerAddress(index int) string {
	if s.Hosts != nil {
		return s.on(s.Hosts[index], index, PortP2P)
	}
	return s.Address(index, PortP2P)
}

// Write creates the home folders. It refuses to touch any that exists, since it would hold keys.
func (s *Spec) Write() error {
	if err := s.check(); err != nil {
		return err
	}
	file := node.NewGenesis(s.Params)
	configs, peers := make([]*node.Config, len(s.Powers)), make([]string, len(s.Powers))
	for i, power := range s.Powers {
		configs[i] = s.config(i)
		validator, id, err := configs[i].EnsureKeys(power)
		if err != nil {
			return err
		}
		if power > 0 {
			file.Doc.Validators = append(file.Doc.Validators, validator)
		}
		peers[i] = p2p.IDAddressString(id, s.peerAddress(i))
	}
	for i, cfg := range configs {
		cfg.CometBFT.P2P.PersistentPeers = strings.Join(slices.Concat(peers[:i], peers[i+1:]), ",")
		if s.Edit != nil {
			s.Edit(i, cfg)
		}
		if err := errors.Join(cfg.Write(), file.Write(cfg.CometBFT.GenesisFile())); err != nil {
			return err
		}
	}
	return nil
}

func (s *Spec) check() error {
	stakes := slices.DeleteFunc(slices.Clone(s.Powers), func(power int64) bool { return power == 0 })
	if _, err := codec.NewCommittee(stakes); err != nil {
		return err
	}
	if _, err := s.Params.MarshalBinary(); err != nil {
		return err
	}
	if highest := maxPort + 1 - PortsPerNode*len(s.Powers); s.BasePort < 1 || s.BasePort > highest {
		return fmt.Errorf("a base port of %d: %d validators need one from 1 to %d", s.BasePort, len(s.Powers), highest)
	}
	if s.Hosts != nil && len(s.Hosts) != len(s.Powers) {
		return fmt.Errorf("%d hosts for %d validators", len(s.Hosts), len(s.Powers))
	}
	for i := range s.Powers {
		if err := chainstate.CheckAddress(s.peerAddress(i)); err != nil {
			return err
		}
		if _, err := os.Lstat(s.Home(i)); err == nil {
			return fmt.Errorf("%s exists already: remove it, or choose another folder", s.Home(i))
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (s *Spec) config(index int) *node.Config {
	cfg := node.NewConfig(s.Home(index))
	comet := cfg.CometBFT
	comet.Moniker = filepath.Base(s.Home(index))
	comet.P2P.AllowDuplicateIP, comet.P2P.AddrBookStrict, comet.P2P.PexReactor = true, false, false
	comet.P2P.MaxNumInboundPeers = max(comet.P2P.MaxNumInboundPeers, len(s.Powers))

	comet.P2P.ListenAddress = "tcp://" + s.Address(index, PortP2P)
	cfg.EAVID.ListenAddress = "tcp://" + s.Address(index, PortDispersal)
	if s.Hosts != nil {
		comet.P2P.ListenAddress = "tcp://" + s.on("0.0.0.0", index, PortP2P)
		cfg.EAVID.ListenAddress = "tcp://" + s.on("0.0.0.0", index, PortDispersal)
		comet.P2P.ExternalAddress = s.peerAddress(index)
	}
	comet.RPC.ListenAddress = "tcp://" + s.Address(index, PortRPC)
	cfg.EAVID.GRPCListenAddress = "tcp://" + s.Address(index, PortGRPC)
	comet.Instrumentation.Prometheus, comet.Instrumentation.PrometheusListenAddr = true, s.Address(index, PortMetrics)
	return cfg
}
