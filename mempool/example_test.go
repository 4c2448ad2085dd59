package mempool_test

import (
	"context"
	"fmt"
	"os"

	abci "github.com/cometbft/cometbft/abci/types"

	"github.com/eavid/eavid/mempool"
)

// A transaction is accepted, outlives a restart, and leaves once its batch has executed.
func Example() {
	dir, err := os.MkdirTemp("", "eavid")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	cfg := mempool.Config{
		Dir: dir, MaxTxBytes: 1000, MaxTxs: 100, MaxBytes: 1 << 20, BatchBytes: 1 << 16,
		CheckTx: abci.NewBaseApplication().CheckTx,
	}

	pool, stop := run(cfg)
	_, receipt, err := pool.Add(context.Background(), []byte("name=satoshi"))
	check(err)
	check(receipt.Wait(context.Background())) // Now it is on disk.
	stop()

	pool, stop = run(cfg)
	defer stop()
	fmt.Printf("pending: %q\n", pool.Txs(10))

	// This is what a validator disperses.
	payload, err := pool.Sealed(context.Background(), pool.FirstUnordered())
	check(err)
	fmt.Println("batch 0 has", len(payload), "bytes")

	// Height 7 orders the batch, and then the app commits that height.
	check(pool.Ordered(7, 1))
	check(pool.Commit(7, nil, func() error { return nil }))
	fmt.Printf("pending: %q\n", pool.Txs(10))

	// Output:
	// pending: ["name=satoshi"]
	// batch 0 has 33 bytes
	// pending: []
}

func run(cfg mempool.Config) (pool *mempool.Mempool, stop func()) {
	pool, err := mempool.Open(cfg)
	check(err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- pool.Run(ctx) }()
	return pool, func() {
		cancel()
		check(<-ended)
		check(pool.Close())
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
