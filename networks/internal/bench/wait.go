package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/eavid/eavid/networks/internal/bench/load"
)

const (
	pollInterval     = 100 * time.Millisecond
	progressInterval = 2 * time.Second
	// stallTimeout is how long a chain may execute nothing before what it lacks counts as lost.
	stallTimeout = time.Minute
)

var (
	errMissing = errors.New("accepted transactions are missing")
	errBusy    = errors.New("the validators still have work")
)

func pause(ctx context.Context, d time.Duration) error { return load.Sleep(ctx, d) }

// pacer passes the time of a run.
type pacer struct {
	load     *load.Load
	interval time.Duration
	// step is called once in each interval.
	step     func(context.Context) error
	progress io.Writer
	said     time.Time
}

func (p *pacer) tick(ctx context.Context, phase string, atMost time.Duration) error {
	if time.Since(p.said) >= progressInterval {
		p.said = time.Now()
		say(p.progress, "  %4.0f s  %-10s %s accepted", time.Since(p.load.Start).Seconds(), phase, humanize.Comma(p.load.Counts().Accepted))
	}
	if err := pause(ctx, min(atMost, p.interval)); err != nil {
		return err
	}
	return p.step(ctx)
}

// spend passes a fixed time.
func (p *pacer) spend(ctx context.Context, phase string, d time.Duration) error {
	for end := time.Now().Add(d); time.Now().Before(end); {
		if err := p.tick(ctx, phase, time.Until(end)); err != nil {
			return err
		}
	}
	return nil
}

// drain waits until check passes. It bears with errMissing and errBusy until the count that check
// returns has stood still for the patience.
func (p *pacer) drain(ctx context.Context, patience time.Duration, check func(context.Context) (int64, error)) error {
	last, moved := int64(-1), time.Now()
	for {
		count, err := check(ctx)
		switch {
		case !errors.Is(err, errMissing) && !errors.Is(err, errBusy):
			return err
		case count != last:
			last, moved = count, time.Now()
		case time.Since(moved) > patience:
			return fmt.Errorf("%w, and nothing has executed for %s", err, patience)
		}
		if err := p.tick(ctx, "draining", p.interval); err != nil {
			return err
		}
	}
}
