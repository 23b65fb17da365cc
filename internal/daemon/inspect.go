package daemon

import (
	"context"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/why"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Why explains a flow.
func (d *daemon) Why(ctx context.Context, flow plane.Flow) (why.Report, error) {
	return why.Explainer{Reader: d.Reader, Wait: sleep}.Explain(ctx, flow)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
