package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/priority"
	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/internal/router"
)

// neighborSyncDelay spaces out telling the inbox who the neighbours are,
// which would otherwise follow each Hello of a flood.
const neighborSyncDelay = 20 * time.Millisecond

var errStopping = errors.New("the router is stopping")

// loop is the one goroutine that touches the router.
type loop struct {
	router *router.Router
	config *config.Config
	inbox  *inbox
	calls  chan func(now time.Time)
	// stopped is closed when the loop has ended.
	stopped chan struct{}

	finished bool
	// neighborSyncDue is zero unless the neighbours may have changed.
	neighborSyncDue time.Time
}

func (l *loop) run() {
	defer close(l.stopped)
	// Going through a large table must not keep the workers or BFD off the cores.
	priority.Exempt()
	timer := time.NewTimer(0)
	var input batch
	for !l.finished {
		l.inbox.take(&input)
		now := time.Now()
		l.deliver(now, &input)
		deadline := l.router.Advance(now)
		l.syncNeighbors(now)

		if input.more || !deadline.IsZero() && !deadline.After(now) {
			select {
			case call := <-l.calls:
				call(time.Now())
			default:
			}
			continue
		}
		if deadline = timers.Earliest(deadline, l.neighborSyncDue); deadline.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(deadline))
		}
		select {
		case call := <-l.calls:
			call(time.Now())
		case <-l.inbox.wake:
		case <-timer.C:
		}
	}
}

func (l *loop) deliver(now time.Time, input *batch) {
	if input.host != nil {
		l.router.SetHost(now, *input.host)
	}
	for _, change := range input.routes {
		l.router.UpdateRoutes(change)
	}
	for _, packet := range input.packets {
		l.router.Receive(now, packet)
	}
	// After the packets, or a dead neighbour's last Hello would bring it back.
	for _, event := range input.sessions {
		l.router.BFDChanged(now, event)
	}
	for _, signal := range input.signals {
		l.router.Signal(now, signal)
	}
	for _, r := range input.registers {
		l.router.Register(now, r.flow, r.packet)
	}
	if (input.fromStrangers || len(input.sessions) > 0) && l.neighborSyncDue.IsZero() {
		l.neighborSyncDue = now.Add(neighborSyncDelay)
	}
}

func (l *loop) syncNeighbors(now time.Time) {
	if l.neighborSyncDue.IsZero() || now.Before(l.neighborSyncDue) {
		return
	}
	l.neighborSyncDue = time.Time{}
	neighbors := map[sender]bool{}
	for _, i := range l.router.Interfaces() {
		for _, family := range i.Families {
			for _, neighbor := range family.PIM.Neighbors {
				neighbors[sender{i.Port, neighbor.Address}] = true
			}
		}
	}
	l.inbox.setNeighbors(neighbors)
}

// call runs a function between two turns, and waits for it.
func (l *loop) call(ctx context.Context, call func(now time.Time)) error {
	done := make(chan struct{})
	select {
	case l.calls <- func(now time.Time) { call(now); close(done) }:
		<-done
		return nil
	case <-l.stopped:
		return errStopping
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *loop) visit(ctx context.Context, visit func(*router.Router, *config.Config)) error {
	return l.call(ctx, func(time.Time) { visit(l.router, l.config) })
}

// stop says goodbye to the neighbours and ends the loop.
func (l *loop) stop() {
	_ = l.call(context.Background(), func(now time.Time) {
		l.router.Shutdown(now)
		l.finished = true
	})
	<-l.stopped
}
