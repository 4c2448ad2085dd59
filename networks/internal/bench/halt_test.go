package bench

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/networks/internal/bench/measure"
	"github.com/eavid/eavid/networks/internal/bench/probe"
)

// recordOf has a block for each pair of its time and the latency of its one transaction, in ms.
// A latency of 0 makes an empty block.
func recordOf(blocks ...[2]int64) []*probe.Record {
	r := &probe.Record{}
	for _, b := range blocks {
		var latency measure.Histogram
		block := measure.Block{CommittedNanos: b[0] * 1e6}
		if b[1] > 0 {
			latency.Add(time.Duration(b[1]) * time.Millisecond)
			block.OldestDueNanos = (b[0] - b[1]) * 1e6
		}
		r.History, r.Latencies = append(r.History, block), append(r.Latencies, latency.Sparse())
	}
	return []*probe.Record{r}
}

func TestRecoveryFromAHalt(t *testing.T) {
	records := recordOf(
		[2]int64{500, 400},                       // The warm-up.
		[2]int64{1500, 100}, [2]int64{1900, 100}, // The halt is from 2 s to 32 s.
		[2]int64{32_250, 0}, [2]int64{32_500, 30_000}, [2]int64{33_000, 10_000}, // The backlog.
		[2]int64{33_250, 100}, [2]int64{33_500, 900}, [2]int64{34_000, 700}, // One quick block is not enough.
		[2]int64{35_000, 140}, [2]int64{35_500, 100},
	)
	h := &halt{Halt: Halt{HaltedS: 2, ResumedS: 32}, start: time.Unix(0, 0)}
	got := h.summarize(records, records[0].History, time.Unix(1, 0), time.Unix(40, 0))
	require.InEpsilon(t, 100, got.UsualP50MS, 0.01)
	require.Equal(t, Span{Blocks: 3, Seconds: 1}, got.Backlog)
	require.Equal(t, &Span{Blocks: 6, Seconds: 2}, got.Recovery)

	require.Nil(t, h.summarize(records, records[0].History, time.Unix(1, 0), time.Unix(34, 0)).Recovery, "the run has ended first")
}

func TestTimelineGoesByTheTimeOfExecution(t *testing.T) {
	records := recordOf([2]int64{100, 10}, [2]int64{200, 10}, [2]int64{300, 50}, [2]int64{700, 0}, [2]int64{3100, 2000}, [2]int64{4100, 10})
	got := timeline(records, time.Unix(0, 0))
	require.Len(t, got, 3)
	for i, want := range [][]float64{{0.25, 10, 50}, {3.25, 2000, 2000}, {4.25, 10, 10}} {
		require.InEpsilonSlice(t, want, []float64{got[i].AtS, got[i].P50MS, got[i].P99MS}, 0.01)
	}
}

func TestHaltLeavesJustTooFew(t *testing.T) {
	for validators, want := range map[int]int{2: 1, 3: 2, 4: 2, 6: 4, 7: 4, 10: 6} {
		require.Equal(t, want, Setup{Scenario: Halted, Validators: validators}.loadable())
	}
}
