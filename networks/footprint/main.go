// Command footprint measures what a payload costs on disk and on the wire. It runs real validators
// with the noop app on loopback, sends random transactions, and stops by itself.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/blocks"
	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/dispersal"
	"github.com/eavid/eavid/networks/internal/testnet"
	"github.com/eavid/eavid/node"
)

const (
	sendersPerNode = 4
	loadTimeout    = 10 * time.Minute
)

type options struct {
	binary, mode             string
	validators, txs, txBytes int
	stagger                  bool
	settle                   time.Duration
}

func main() {
	var o options
	flag.StringVar(&o.binary, "binary", "build/eavid", "the eavid binary")
	flag.StringVar(&o.mode, "dispersal", "lean", "lean or echo")
	flag.BoolVar(&o.stagger, "stagger", node.DefaultSettings().StaggeredSending, "use staggered sending")
	flag.IntVar(&o.validators, "validators", 4, "how many validators")
	flag.IntVar(&o.txs, "txs", 2000, "how many transactions")
	flag.IntVar(&o.txBytes, "tx-size", 100_000, "the size of each in bytes")
	flag.DurationVar(&o.settle, "settle", time.Minute, "how long after the load to measure")
	flag.Parse()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "footprint:", err)
		os.Exit(1)
	}
}

func run(o options) (err error) {
	if o.validators < 2 || o.txs < 1 || o.txBytes < 16 {
		return errors.New("need at least 2 validators, and 1 transaction of 16 bytes")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, loadTimeout+o.settle)
	defer cancel()

	spec := &testnet.Spec{
		Powers: slices.Repeat([]int64{1}, o.validators),
		Params: blocks.DefaultParams(),
		Edit:   func(_ int, cfg *node.Config) { cfg.EAVID.StaggeredSending = o.stagger },
	}
	spec.Params.Dispersal = dispersal.Mode(o.mode)
	if spec.BasePort, err = testnet.FreeBasePort(ctx, 27000, o.validators); err != nil {
		return err
	}
	if spec.Dir, err = os.MkdirTemp("", "eavid-footprint"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(spec.Dir)) }()
	cluster, err := testnet.NewCluster(o.binary, spec)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Stop()) }()
	if err := cluster.StartAll(ctx, "--proxy_app", "noop"); err != nil {
		return err
	}

	start := time.Now()
	if err := load(ctx, cluster, o); err != nil {
		return err
	}
	fmt.Printf("%d validators have executed %d transactions of %d bytes in %.1f s. Measuring in %s.\n",
		o.validators, o.txs, o.txBytes, time.Since(start).Seconds(), o.settle)
	select {
	case <-time.After(o.settle):
		return report(ctx, cluster, float64(o.txs)*float64(o.txBytes))
	case <-ctx.Done():
		return ctx.Err()
	}
}

// load sends the transactions to all validators evenly, and waits until all have executed them.
func load(ctx context.Context, cluster *testnet.Cluster, o options) error {
	var taken atomic.Int64
	senders, sendCtx := errgroup.WithContext(ctx)
	for range sendersPerNode * o.validators {
		senders.Go(func() error {
			tx := make([]byte, o.txBytes)
			for i := taken.Add(1); i <= int64(o.txs); i = taken.Add(1) {
				_, _ = rand.Read(tx) // Never fails.
				if err := send(sendCtx, cluster, int(i)%o.validators, tx); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := senders.Wait(); err != nil {
		return err
	}
	return cluster.Await(ctx, "execution", func(_ int, s *client.DAStatus) bool { return s.ExecutedTxs == int64(o.txs) })
}

func send(ctx context.Context, cluster *testnet.Cluster, index int, tx []byte) error {
	for {
		result, err := cluster.Clients[index].BroadcastTxSync(ctx, tx)
		switch {
		case err != nil && strings.Contains(err.Error(), "mempool is full"):
			time.Sleep(50 * time.Millisecond)
		case err != nil:
			return err
		case result.Code != 0:
			return fmt.Errorf("a transaction was refused with code %d: %s", result.Code, result.Log)
		default:
			return nil
		}
	}
}

func report(ctx context.Context, cluster *testnet.Cluster, payload float64) error {
	var data, fragments, pruned, links, p2p int64
	for i, rpc := range cluster.Clients {
		status, statusErr := cluster.Status(ctx, i)
		info, infoErr := rpc.NetInfo(ctx)
		size, sizeErr := cluster.DataBytes(i, "cs.wal")
		if err := errors.Join(statusErr, infoErr, sizeErr); err != nil {
			return err
		}
		data, fragments, pruned = data+size, fragments+status.FragmentFileBytes, pruned+status.PrunedBytes
		links += status.SentBytes
		for _, peer := range info.Peers {
			p2p += peer.ConnectionStatus.SendMonitor.Bytes
		}
	}
	foreign := payload * float64(len(cluster.Clients)-1)
	row := func(name string, bytes int64, over float64) {
		fmt.Printf("%-52s %9.1f MB %7.3f\n", name, float64(bytes)/1e6, float64(bytes)/over)
	}
	fmt.Println("Over the payload:")
	row("  data folders, less the consensus log", data, payload)
	row("    of which fragment files", fragments, payload)
	row("  spares written and pruned", pruned, payload)
	fmt.Printf("Over %d times the payload:\n", len(cluster.Clients)-1)
	row("  bytes between validators", links+p2p, foreign)
	row("    of which dispersal links, with TLS", links, foreign)
	row("    of which CometBFT's p2p, before its encryption", p2p, foreign)
	return nil
}
