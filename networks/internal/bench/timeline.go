package bench

import (
	"maps"
	"slices"
	"time"

	"github.com/eavid/eavid/networks/internal/bench/measure"
	"github.com/eavid/eavid/networks/internal/bench/probe"
)

// timelineInterval is the resolution of latency over time.
const timelineInterval = 500 * time.Millisecond

// Interval is the latency of the transactions that have executed in one stretch of time.
type Interval struct {
	// AtS is its middle, in seconds from the start of the warm-up.
	AtS   float64 `json:"at_s"`
	P50MS float64 `json:"p50_ms"`
	P99MS float64 `json:"p99_ms"`
}

// timeline leaves out the intervals in which nothing has executed. It goes on past the measured time,
// since what executes only then may have waited longest.
func timeline(records []*probe.Record, start time.Time) []Interval {
	slots := map[time.Duration][]measure.Sparse{}
	for _, record := range records {
		for i, latency := range record.Latencies {
			if len(latency) > 0 {
				slot := time.Unix(0, record.History[i].CommittedNanos).Sub(start).Truncate(timelineInterval)
				slots[slot] = append(slots[slot], latency)
			}
		}
	}
	var intervals []Interval
	for _, slot := range slices.Sorted(maps.Keys(slots)) {
		var h measure.Histogram
		h.MergeSparse(slots[slot]...)
		intervals = append(intervals, Interval{(slot + timelineInterval/2).Seconds(), millis(h.Quantile(0.5)), millis(h.Quantile(0.99))})
	}
	return intervals
}
