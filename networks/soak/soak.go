package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/testnet"
)

const reportRows = 20

// soak is one run. Only the goroutine that calls run touches the processes.
type soak struct {
	options
	cluster *testnet.Cluster
	check   *checker
	killer  *killer
}

func newSoak(cluster *testnet.Cluster, o options) *soak {
	return &soak{
		options: o, cluster: cluster, check: newChecker(workload{seed: o.seed, txBytes: o.txBytes}),
		killer: newKiller(cluster, o.seed, o.killEvery),
	}
}

func (s *soak) run(ctx context.Context) error {
	starting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := s.cluster.StartAll(starting); err != nil {
		return err
	}
	if err := s.exercise(ctx); err != nil {
		return err
	}
	if err := s.verify(ctx); err != nil {
		return err
	}
	total, height := s.check.progress()
	fmt.Printf("\n%d accepted transactions have executed once, in order, indexed and alike on all nodes, over %d heights.\n"+
		"So have %d that got no answer.\n%s\n", total.accepted, height, total.executed-total.accepted, s.killer.summary())
	return s.terminate()
}

// exercise runs the load and the kills, and returns once the checker has seen all that they led to.
func (s *soak) exercise(ctx context.Context) error {
	var senders, followers sync.WaitGroup
	ctx, end := context.WithCancelCause(ctx)
	stopSending := make(chan struct{})
	for i, rpc := range s.cluster.Clients {
		followers.Go(func() { end(follow(ctx, rpc, i, s.check)) })
		senders.Go(func() {
			if err := send(ctx, rpc, i, s.check, s.rate, stopSending); err != nil {
				end(err)
			}
		})
	}
	err := s.disturb(ctx)
	close(stopSending)
	if err == nil {
		senders.Wait()
		err = s.drain(ctx)
	}
	end(err) // The first cause stays.
	senders.Wait()
	followers.Wait()
	if cause := context.Cause(ctx); !errors.Is(cause, context.Canceled) {
		return cause
	}
	return err
}

// disturb kills and reports. The third quarter has no kills, which would hide a leak.
func (s *soak) disturb(ctx context.Context) error {
	printHeader()
	start, nextKill := time.Now(), s.killer.pause()
	step := s.duration / reportRows
	for nextRow := step; nextRow <= step*reportRows; {
		if err := errors.Join(pause(ctx, pollInterval), s.cluster.Check()); err != nil {
			return err
		}
		switch now := time.Since(start); {
		case now >= nextRow:
			if err := s.printRow(ctx, now); err != nil {
				return err
			}
			nextRow = now.Truncate(step) + step
		case now >= nextKill && 4*now/s.duration != 2:
			if err := s.killer.strike(ctx); err != nil {
				return err
			}
			nextKill = time.Since(start) + s.killer.pause()
		}
	}
	return nil
}

// drain waits until nothing is pending, and all nodes have been checked up to there.
func (s *soak) drain(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var last int64
	if err := s.cluster.Await(ctx, "empty mempools", func(_ int, status *client.DAStatus) bool {
		last = max(last, status.OrderedHeight)
		return status.MempoolTxs == 0
	}); err != nil {
		return err
	}
	return s.cluster.Await(ctx, "the checks to catch up", func(_ int, status *client.DAStatus) bool {
		_, checked := s.check.progress()
		return min(checked, status.ExecutedHeight) >= last
	})
}

func (s *soak) verify(ctx context.Context) error {
	if err := s.check.finish(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var audits errgroup.Group
	for i, rpc := range s.cluster.Clients {
		audits.Go(func() error {
			if err := audit(ctx, rpc, i, s.check); err != nil {
				return fmt.Errorf("the final check of node%d: %w", i, err)
			}
			return nil
		})
	}
	return errors.Join(audits.Wait(), s.cluster.Check())
}

// terminate stops the nodes one by one, so the first leave a live chain and the last a stalled one.
func (s *soak) terminate() error {
	for i, process := range s.cluster.Nodes {
		if err := s.cluster.Check(); err != nil {
			return err
		}
		start := time.Now()
		s.cluster.Nodes[i] = nil
		if err := process.Stop(); err != nil {
			return err
		}
		fmt.Printf("SIGTERM has stopped node%d in %.2f s.\n", i, time.Since(start).Seconds())
	}
	return nil
}
