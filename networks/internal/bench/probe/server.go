package probe

import (
	"bytes"
	"encoding/gob"
	"errors"
	"net/http"
	"os"
	"runtime/pprof"
	"time"

	"github.com/eavid/eavid/networks/internal/bench/measure"
)

// Status is the part of a node's state that is cheap to ask for.
type Status struct {
	Height, Txs     int64
	CPU             time.Duration
	PeakMemoryBytes int64
}

// ports names a connection on loopback.
type ports struct{ From, To int }

// Handler answers a Client. Unless profile is empty, it starts the names of two files to write:
// a CPU profile of the time from Begin to End, and a heap profile at End.
func (a *App) Handler(profile string) http.Handler {
	mux := http.NewServeMux()
	route := func(path string, answer func(in *gob.Decoder, out *gob.Encoder) error) {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			var body bytes.Buffer
			if err := answer(gob.NewDecoder(r.Body), gob.NewEncoder(&body)); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			_, _ = body.WriteTo(w) // The client reports a broken answer.
		})
	}
	profiles := &profiler{prefix: profile}
	route("/status", func(_ *gob.Decoder, out *gob.Encoder) error { return out.Encode(a.status()) })
	route("/begin", func(_ *gob.Decoder, out *gob.Encoder) error {
		a.mu.Lock()
		a.record.Latency = measure.Histogram{}
		a.mu.Unlock()
		return errors.Join(profiles.start(), out.Encode(a.status()))
	})
	route("/end", func(_ *gob.Decoder, out *gob.Encoder) error {
		return errors.Join(out.Encode(a.status()), profiles.stop())
	})
	route("/record", func(_ *gob.Decoder, out *gob.Encoder) error {
		a.mu.Lock()
		defer a.mu.Unlock()
		return out.Encode(&a.record)
	})
	route("/connects", func(in *gob.Decoder, out *gob.Encoder) error {
		var p ports
		if err := in.Decode(&p); err != nil {
			return err
		}
		return out.Encode(measure.Connects(p.From, p.To))
	})
	return mux
}

func (a *App) status() Status {
	last := a.last()
	status := Status{Height: last.Height, Txs: last.Txs}
	status.CPU, status.PeakMemoryBytes = measure.Usage()
	return status
}

type profiler struct {
	prefix string
	cpu    *os.File
}

func (p *profiler) start() (err error) {
	if p.prefix == "" {
		return nil
	}
	if p.cpu, err = os.Create(p.prefix + ".cpu.pprof"); err != nil {
		return err
	}
	return pprof.StartCPUProfile(p.cpu)
}

func (p *profiler) stop() error {
	if p.cpu == nil {
		return nil
	}
	pprof.StopCPUProfile()
	heap, err := os.Create(p.prefix + ".heap.pprof")
	if err != nil {
		return errors.Join(err, p.cpu.Close())
	}
	return errors.Join(p.cpu.Close(), pprof.WriteHeapProfile(heap), heap.Close())
}
