// Package report presents the benchmark's results: as tables, plots and one HTML page.
package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/eavid/eavid/networks/internal/bench"
)

// table compares the systems under one setup. Each row starts with its name.
type table struct {
	Title string
	Head  []string
	Rows  [][]string
}

// group splits results by a key, in the order of first appearance.
func group(results []bench.Result, key func(bench.Result) string) (keys []string, groups map[string][]bench.Result) {
	groups = map[string][]bench.Result{}
	for _, r := range results {
		k := key(r)
		if groups[k] == nil {
			keys = append(keys, k)
		}
		groups[k] = append(groups[k], r)
	}
	return keys, groups
}

func tables(results []bench.Result) []table {
	var all []table
	titles, groups := group(results, func(r bench.Result) string {
		return fmt.Sprintf("%s, %g s after %g s of warm-up", r.Title(), r.DurationS, r.WarmupS)
	})
	for _, title := range titles {
		all = append(all, newTable(title, groups[title]))
	}
	return all
}

func newTable(title string, results []bench.Result) table {
	t := table{Title: title, Head: []string{""}}
	var stockRate float64
	if i := slices.IndexFunc(results, func(r bench.Result) bool { return r.System == bench.Stock }); i >= 0 && len(results) > 1 {
		stockRate = results[i].ExecutedTxPerS
	}
	for column, r := range results {
		t.Head = append(t.Head, r.System)
		for row, c := range cells(r, stockRate) {
			if column == 0 {
				t.Rows = append(t.Rows, []string{c.name})
			}
			t.Rows[row] = append(t.Rows[row], c.text)
		}
	}
	t.Rows = slices.DeleteFunc(t.Rows, func(row []string) bool {
		return !slices.ContainsFunc(row[1:], func(text string) bool { return text != none })
	})
	return t
}

const none = "-"

type cell struct{ name, text string }

// cells returns the same names for every result, with none for what does not apply.
func cells(r bench.Result, stockRate float64) []cell {
	costs, rounds, outage, tuning := orZero(r.Costs), orZero(r.Rounds), orZero(r.Outage), orZero(r.CometBFT)
	inside, waited, coded := r.Costs != nil, rounds.ProposerWaitS > 0, costs.FragmentsBeforeRatio > 0
	perNode := func(value func(bench.Node) int64) string {
		var total int64
		for _, n := range costs.Nodes {
			total += value(n)
		}
		return size(total / int64(max(1, len(costs.Nodes))))
	}
	return []cell{
		{"Offered, tx/s", whole(r.OfferedTxPerS)},
		{"Accepted, tx/s", whole(r.AcceptedTxPerS)},
		{"Executed, tx/s", whole(r.ExecutedTxPerS)},
		{"  in bytes", size(int64(r.ExecutedBytesPerS)) + "/s"},
		{"  over CometBFT's", when(stockRate > 0, "%.2f", r.ExecutedTxPerS/stockRate)},
		{"  on the fastest 2/3", when(r.Scenario == bench.Slow || len(r.Bandwidths) > 0, "%s", whole(r.QuorumTxPerS))},
		{"  without the wait for proposers", when(waited && r.Rate == 0, "%s", whole(rounds.WithoutWaitTxPerS))},
		{"Wait for proposers, s", when(waited, "%.1f", rounds.ProposerWaitS)},
		{"Latency p50, ms", whole(r.LatencyP50MS)},
		{"Latency p99, ms", whole(r.LatencyP99MS)},
		{"Transactions offered", humanize.Comma(r.OfferedTxs)},
		{"  accepted", humanize.Comma(r.AcceptedTxs)},
		{"  ordered", humanize.Comma(r.OrderedTxs)},
		{"  executed", humanize.Comma(r.ExecutedTxs)},
		{"  backlog", humanize.Comma(r.BacklogTxs)},
		{"Catching up, s", when(r.Outage != nil, "%.1f", outage.CaughtUpS-outage.RestartedS)},
		{"Sent, a validator", when(inside, "%s", perNode(func(n bench.Node) int64 { return n.SentBytes }))},
		{"Download / foreign payload", when(costs.DownloadRatio > 0, "%.2f", costs.DownloadRatio)},
		{"Sender's upload / own payload", when(inside, "%.2f", costs.UploadRatio)},
		{"Fragments / payload, unpruned", when(coded, "%.2f", costs.FragmentsBeforeRatio)},
		{"  pruned", when(coded, "%.2f", costs.FragmentsAfterRatio)},
		{"Disk / payload, unpruned", when(inside, "%.2f", costs.DiskBeforeRatio)},
		{"  pruned", when(inside, "%.2f", costs.DiskAfterRatio)},
		{"Disk, a validator", when(inside, "%s", perNode(func(n bench.Node) int64 { return n.DiskAfterBytes }))},
		{"CPU of the validators, cores", when(inside, "%.2f", costs.CPUCores)},
		{"  µs a transaction", when(inside, "%s", whole(costs.CPUMicrosPerTx))},
		{"CPU of the harness, cores", when(inside, "%.2f", costs.HarnessCPUCores)},
		{"Peak memory of a validator", when(inside, "%s", size(costs.PeakMemoryBytes))},
		{"Gossip", when(r.CometBFT != nil, "%s", map[bool]string{true: "on", false: "off"}[tuning.Gossip])},
		{"Block size", when(r.CometBFT != nil, "%s", size(tuning.BlockBytes))},
	}
}

func orZero[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}

func when(applies bool, format string, value any) string {
	if !applies {
		return none
	}
	return fmt.Sprintf(format, value)
}

func whole(x float64) string  { return humanize.Comma(int64(math.Round(x))) }
func size(bytes int64) string { return humanize.Bytes(uint64(max(0, bytes))) }

// WriteText writes a table for each setup.
func WriteText(w io.Writer, results []bench.Result) error {
	var text strings.Builder
	for _, t := range tables(results) {
		text.WriteString("\n" + t.Title + "\n")
		width := 0
		for _, row := range t.Rows {
			width = max(width, len(row[0]))
		}
		columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
		for _, row := range append([][]string{t.Head}, t.Rows...) {
			_, _ = fmt.Fprintf(columns, "%-*s\t%s\t\n", width, row[0], strings.Join(row[1:], "\t")) // A Builder never fails.
		}
		_ = columns.Flush()
	}
	_, err := io.WriteString(w, text.String())
	return err
}
