package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/eavid/eavid/client"
	"github.com/eavid/eavid/networks/internal/testnet"
)

const maxDowntime = 5 * time.Second

// restart is the time from starting the victims until all of them have reached a point.
type restart struct {
	// serving is when they answer. caughtUp is when they have executed a block made after the start.
	serving, caughtUp time.Duration
}

func slowest(restarts []restart) (worst restart) {
	for _, r := range restarts {
		worst = restart{serving: max(worst.serving, r.serving), caughtUp: max(worst.caughtUp, r.caughtUp)}
	}
	return worst
}

// killer ends nodes with SIGKILL and starts them again.
type killer struct {
	cluster *testnet.Cluster
	random  *rand.Rand
	every   time.Duration

	restarts []restart
	reported int // How many of the restarts.
	ofAll    int
}

func newKiller(cluster *testnet.Cluster, seed uint64, every time.Duration) *killer {
	//nolint:gosec // A seed must repeat the schedule.
	return &killer{cluster: cluster, random: rand.New(rand.NewPCG(seed, 0)), every: every}
}

// pause returns how long to wait before the next kill.
func (k *killer) pause() time.Duration {
	return k.every/2 + time.Duration(k.random.Int64N(int64(k.every)))
}

// strike kills one node, or one time in four all of them, and returns when they are back.
func (k *killer) strike(ctx context.Context) error {
	victims := k.random.Perm(validators)
	if k.random.IntN(4) > 0 {
		victims = victims[:1]
	} else {
		k.ofAll++
	}
	for _, i := range victims {
		if err := k.cluster.Check(); err != nil {
			return err
		}
		k.cluster.Nodes[i].Kill()
		k.cluster.Nodes[i] = nil
	}
	if err := pause(ctx, time.Duration(k.random.Int64N(int64(maxDowntime)))); err != nil {
		return err
	}
	return k.revive(ctx, victims)
}

func (k *killer) revive(ctx context.Context, victims []int) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	start := time.Now()
	for _, i := range victims {
		if err := k.cluster.StartNode(i); err != nil {
			return err
		}
	}
	var height int64
	if err := k.cluster.Await(ctx, "an answer after a kill", func(_ int, s *client.DAStatus) bool {
		height = max(height, s.OrderedHeight)
		return true
	}); err != nil {
		return err
	}
	serving := time.Since(start)
	if err := k.cluster.Await(ctx, "execution after a kill", func(i int, s *client.DAStatus) bool {
		return s.ExecutedHeight > height || !slices.Contains(victims, i)
	}); err != nil {
		return err
	}
	k.restarts = append(k.restarts, restart{serving: serving, caughtUp: time.Since(start)})
	return nil
}

// recent returns the restarts since its last call.
func (k *killer) recent() []restart {
	recent := k.restarts[k.reported:]
	k.reported = len(k.restarts)
	return recent
}

func (k *killer) summary() string {
	worst := slowest(k.restarts)
	return fmt.Sprintf("Kills: %d of one node, %d of all. At worst a restart took %.1f s to serve, and %.1f s to catch up.",
		len(k.restarts)-k.ofAll, k.ofAll, worst.serving.Seconds(), worst.caughtUp.Seconds())
}
