package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/control"
)

const drainPoll = 10 * time.Millisecond

// Drain hands this router's flows to the others, and waits until they have
// them or the time is up. Either way the router stays withdrawn.
func (d *daemon) Drain(ctx context.Context, timeout time.Duration) (control.Drained, error) {
	if err := d.loop.call(ctx, d.loop.router.Drain); err != nil {
		return control.Drained{}, err
	}
	started := time.Now()
	for {
		if err := sleep(ctx, drainPoll); err != nil {
			return control.Drained{}, err
		}
		summary, err := d.Summary(ctx)
		result := control.Drained{Remaining: summary.Undrained, Took: time.Since(started)}
		switch {
		case err != nil:
			return result, err
		case !summary.Draining:
			return result, errors.New("the router was resumed before the drain had ended")
		case result.Remaining == 0:
			d.log.Info("drained", "took", result.Took.Round(time.Millisecond))
			return result, nil
		case result.Took >= timeout:
			d.log.Warn("drain timed out", "flows", result.Remaining, "reason", "no other router has taken them")
			return result, nil
		}
	}
}

// Resume offers to carry flows again.
func (d *daemon) Resume(ctx context.Context) error {
	if d.stopping.Load() {
		return errStopping
	}
	return d.loop.call(ctx, d.loop.router.Resume)
}

func (d *daemon) drainBeforeExit(ctx context.Context) {
	var timeout time.Duration
	if d.loop.call(ctx, func(time.Time) { timeout = d.loop.config.DrainTimeout }) == nil && timeout > 0 {
		_, _ = d.Drain(ctx, timeout) // the exit goes ahead whatever comes of it
	}
}
