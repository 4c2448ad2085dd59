package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eavid/eavid/networks/internal/testnet"
)

const megabyte = 1e6

// column is a figure of which the report shows the highest among the nodes.
type column struct {
	title, source string
	unit          float64
}

var (
	// The sources of gauges are Prometheus metrics, and those of stores are in the data folder.
	gauges = []column{
		{"height", "eavid_executed_height", 1},
		{"resident", "process_resident_memory_bytes", megabyte},
		{"heap", "go_memstats_heap_inuse_bytes", megabyte},
		{"goroutines", "go_goroutines", 1},
	}
	stores = []column{
		{"fragments", "eavid/fragments/", megabyte},
		{"journal", "eavid/journal/", megabyte},
		{"ledger", "eavid/ledger/", megabyte},
		{"results", "eavid/results/", megabyte},
		{"blocks", "blockstore.db/", megabyte},
		{"state", "state.db/", megabyte},
		{"cs.wal", "cs.wal/", megabyte},
		{"app", "kvstore.db/", megabyte},
		{"disk", "", megabyte},
	}
	columns = slices.Concat(gauges, stores)
)

func (c column) width() int { return max(len(c.title), 6) }

func printHeader() {
	fmt.Println("Each row has the highest figure among the nodes, in MB for memory and stores, and the slowest")
	fmt.Println("restart since the row before, in seconds. The third quarter has no kills.")
	fmt.Printf("\n%7s %8s %7s", "time", "accepted", "checked")
	for _, c := range columns {
		fmt.Printf(" %*s", c.width(), c.title)
	}
	fmt.Println(" kills serving caught-up")
}

func (s *soak) printRow(ctx context.Context, now time.Duration) error {
	highest := map[string]float64{}
	for i := range validators {
		figures := map[string]float64{}
		if err := errors.Join(
			scrape(ctx, s.cluster.Address(i, testnet.PortMetrics), figures), measure(os.DirFS(s.cluster.Home(i)), figures),
		); err != nil {
			return fmt.Errorf("measuring node%d: %w", i, err)
		}
		for source, value := range figures {
			highest[source] = max(highest[source], value)
		}
	}
	total, checked := s.check.progress()
	fmt.Printf("%7s %8d %7d", now.Round(time.Second), total.accepted, checked)
	for _, c := range columns {
		text := "-"
		if value, ok := highest[c.source]; ok && c.unit == megabyte {
			text = fmt.Sprintf("%.1f", value/c.unit)
		} else if ok {
			text = fmt.Sprintf("%.0f", value)
		}
		fmt.Printf(" %*s", c.width(), text)
	}
	if recent := s.killer.recent(); len(recent) > 0 {
		worst := slowest(recent)
		fmt.Printf(" %5d %7.1f %9.1f", len(recent), worst.serving.Seconds(), worst.caughtUp.Seconds())
	}
	fmt.Println()
	return nil
}

// scrape reads a node's metrics by name. Of a metric with labels it keeps the last.
func scrape(ctx context.Context, address string, figures map[string]float64) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/metrics", nil)
	if err != nil {
		return err
	}
	request.Close = true // A kept connection would show among the goroutines, and die in a kill.
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("its metrics: %s", response.Status)
	}
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		fields := strings.Fields(lines.Text())
		if len(fields) < 2 || fields[0] == "#" {
			continue
		}
		name, _, _ := strings.Cut(fields[0], "{")
		if figures[name], err = strconv.ParseFloat(fields[len(fields)-1], 64); err != nil {
			return fmt.Errorf("its metric %s: %w", name, err)
		}
	}
	return lines.Err()
}

// measure adds up the files of each store in a home folder.
func measure(home fs.FS, figures map[string]float64) error {
	return fs.WalkDir(home, "data", func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if errors.Is(err, fs.ErrNotExist) { // The node has just removed it.
			return nil
		}
		if err != nil || entry.IsDir() {
			return err
		}
		for _, store := range stores {
			if strings.HasPrefix(path, "data/"+store.source) {
				figures[store.source] += float64(info.Size())
			}
		}
		return nil
	})
}
