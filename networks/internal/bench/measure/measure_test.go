package measure

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestStamp(t *testing.T) {
	tx, want := make([]byte, StampBytes), Stamp{Sender: 65535, Sequence: 1 << 31, DueNanos: 1 << 62}
	_, ok := ReadStamp(tx)
	require.False(t, ok)
	want.Put(tx)
	got, ok := ReadStamp(tx)
	require.True(t, ok)
	require.Equal(t, want, got)
	_, ok = ReadStamp(tx[:StampBytes-1])
	require.False(t, ok)
}

func TestSeenIsASet(t *testing.T) {
	const numbers = 200
	random, model := rand.New(rand.NewPCG(1, 2)), map[uint32]bool{}
	var seen Seen
	for len(model) < numbers {
		n := random.Uint32N(numbers)
		require.Equal(t, !model[n], seen.Add(n))
		model[n] = true
		require.EqualValues(t, len(model), seen.Count())
		missing := int64(numbers / 2)
		for n := range model {
			if n < numbers/2 {
				missing--
			}
		}
		require.Equal(t, missing, seen.Missing(numbers/2))
	}
	require.Empty(t, seen.Ahead, "with no gap it needs no memory")
}

func TestQuantiles(t *testing.T) {
	var odd, even Histogram
	require.Zero(t, odd.Quantile(0.5))
	for d := time.Millisecond; d <= time.Second; d += 2 * time.Millisecond {
		odd.Add(d)
		even.Add(d + time.Millisecond)
	}
	odd.Merge(&even)
	require.InEpsilon(t, 0.5, odd.Quantile(0.5).Seconds(), 0.01)
	require.InEpsilon(t, 0.99, odd.Quantile(0.99).Seconds(), 0.01)
	odd.Add(-time.Second)
	odd.Add(1000 * time.Hour)
	require.EqualValues(t, 1002, odd.Count())
}

func TestQueueTimesEachTransactionOnce(t *testing.T) {
	var q Queue
	var latency Histogram
	for due := range int64(3) {
		q.Push(due * 1e9)
	}
	q.PopTo(-5, 3e9, &latency)
	require.Zero(t, latency.Count())
	q.PopTo(1, 3e9, &latency)
	q.PopTo(1, 9e9, &latency)
	q.PopTo(7, 3e9, &latency)
	require.EqualValues(t, 3, latency.Count())
	require.EqualValues(t, 3, q.Pushed())
	require.InEpsilon(t, 2, latency.Quantile(0.5).Seconds(), 0.01)
	require.InEpsilon(t, 3, latency.Quantile(1).Seconds(), 0.01)
}

// committed returns blocks of 100 transactions, committed at some seconds.
func committed(seconds ...int64) (h History) {
	for i, s := range seconds {
		h = append(h, Block{Height: int64(i + 1), CommittedNanos: s * 1e9, Txs: int64(100 * (i + 1)), Hash: uint64(i)})
	}
	return h
}

func at(seconds int64) time.Time { return time.Unix(seconds, 0) }

func TestAgreeWaitsForTheLastNode(t *testing.T) {
	common, err := Agree([]History{committed(1, 5, 6), committed(2, 3), committed(1, 4, 9)})
	require.NoError(t, err)
	require.Equal(t, committed(2, 5), common)

	other := committed(1, 2, 3)
	other[2].Hash++
	_, err = Agree([]History{committed(1), committed(1, 2, 3), other})
	require.EqualError(t, err, "the app hashes of node1 and node2 differ at height 3")
}

func TestRateCountsBlocksUnderWayInProportion(t *testing.T) {
	h := committed(10, 20, 30, 40)
	require.InDelta(t, 10, h.Rate(at(19), at(31)), 1e-9)
	require.InDelta(t, 10, h.Rate(at(21), at(29)), 1e-9)
	require.Zero(t, h.Rate(at(40), at(50)))
	require.EqualValues(t, 200, h.TxsBy(at(29)))
	require.EqualValues(t, 300, h.TxsThrough(3))
	require.Zero(t, h.TxsBy(at(9)))
}

func TestFailedRounds(t *testing.T) {
	var h History
	for _, s := range []int64{0, 1, 2, 7, 8, 9} {
		h = append(h, Block{HeaderNanos: s * 1e9})
	}
	require.Zero(t, h.FailedRounds(at(0), at(9)), "a slow first round is no failed one")
	h[3].LastRound = 1
	require.Equal(t, 4*time.Second, h.FailedRounds(at(0), at(9)))
	require.Equal(t, 2*time.Second, h.FailedRounds(at(4), at(9)))
}

func TestCaughtUp(t *testing.T) {
	others, back := committed(1, 2, 3, 11, 12), committed(1, 9, 10, 12, 12)
	require.Equal(t, at(12), back.CaughtUp(others, at(8), time.Second))
	require.Equal(t, at(10), back[:3].CaughtUp(others, at(8), time.Second))
}
