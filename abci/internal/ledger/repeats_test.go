package ledger

import (
	"slices"
	"sync/atomic"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

// countingStorage counts the reads from a database's tables.
type countingStorage struct {
	storage.Storage
	reads *atomic.Int64
}

type countingReader struct {
	storage.Reader
	reads *atomic.Int64
}

func (s countingStorage) Open(fd storage.FileDesc) (storage.Reader, error) {
	r, err := s.Storage.Open(fd)
	return countingReader{r, s.reads}, err
}

func (r countingReader) ReadAt(p []byte, offset int64) (int, error) {
	r.reads.Add(1)
	return r.Reader.ReadAt(p, offset)
}

func TestReadsDoNotGrowWithTheRepeatsOfARoot(t *testing.T) {
	const repeats, fewReads = 10_000, 10
	root := pb.Hash{1}
	var entries []*pb.Entry
	for i := range int64(repeats) {
		entries = append(entries, &pb.Entry{Block: abci.RequestFinalizeBlock{Height: initialHeight + i}, Batches: []pb.Batch{{Root: root}}})
	}
	for name, expired := range map[string]int{"with all of them": 0, "once most have expired": repeats - 10} {
		t.Run(name, func(t *testing.T) {
			var reads atomic.Int64
			d := disktest.New()
			uncounted := d.Storage
			d.Storage = func(dir string) (storage.Storage, error) {
				s, err := uncounted(dir)
				return countingStorage{s, &reads}, err
			}
			l := open(t, d)
			require.NoError(t, step(t, l))
			var batch disk.Batch
			putEntries(&batch, entries...)
			tip := l.Chain().Clone()
			tip.State().Ordering.Height = entries[repeats-1].Block.Height
			require.NoError(t, l.commit(&batch, tip))
			for page := range slices.Chunk(entries[:expired], 256) {
				require.NoError(t, l.Expire(page))
			}
			require.NoError(t, l.Close())
			l = open(t, d) // Now all is in tables.
			defer func() { require.NoError(t, l.Close()) }()

			reads.Store(0)
			_, height, err := l.Batch(t.Context(), root)
			require.NoError(t, err)
			require.Equal(t, l.Base(), height)
			require.Less(t, reads.Swap(0), int64(fewReads), "a search for the root")

			lowest, err := l.Entry(t.Context(), l.Base())
			require.NoError(t, err)
			require.NoError(t, l.Expire([]*pb.Entry{lowest}))
			require.Less(t, reads.Load(), int64(fewReads), "a step of retention")
		})
	}
}
