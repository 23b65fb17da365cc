package bfd

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	// stallThreshold is the lateness beyond a timer's ordinary imprecision.
	stallThreshold = 2 * time.Millisecond
	// Below urgentInterval, an ordinary wait for a busy core can end a session.
	urgentInterval = 100 * time.Millisecond
)

// Runner drives a Table by the clock on its own goroutine, so that a busy
// control loop delays no BFD packet. Its methods may be called from any goroutine.
type Runner struct {
	send  func(plane.Packet)
	event func(Event)
	wake  chan struct{}
	done  chan struct{}
	// pacing starts the pacer.
	pacing sync.Once
	pacer  sync.WaitGroup

	mutex sync.Mutex
	table *Table
	// due is when the goroutine means to run next; zero if only on a wake.
	due    time.Time
	drops  map[Drop]uint64
	closed bool
}

// Start starts a Runner. Neither function may block, and send may be called from
// two goroutines at once.
func Start(send func(plane.Packet), event func(Event)) *Runner {
	r := &Runner{
		send: send, event: event, wake: make(chan struct{}, 1), done: make(chan struct{}),
		table: NewTable(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))), drops: map[Drop]uint64{},
	}
	go r.run()
	return r
}

// Set makes the given sessions the only ones. The first fast one raises the
// priority of the process, and starts the pacer.
func (r *Runner) Set(sessions []Session) {
	if slices.ContainsFunc(sessions, func(s Session) bool { return s.Config.Interval < urgentInterval }) {
		r.pacing.Do(func() { r.pacer.Go(r.pace) })
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if !r.closed {
		r.table.Set(time.Now(), sessions)
		r.signal()
	}
}

// Receive applies a packet on the caller's goroutine: there is no queue in which
// it could wait while its session times out, or be crowded out by a flood. The
// result is false only after Close; discarded packets are counted in Dropped.
func (r *Runner) Receive(p plane.Packet) bool {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if err := r.table.Receive(time.Now(), p); err != nil {
		drop, _ := errors.AsType[Drop](err)
		r.drops[drop]++
	} else if r.due.IsZero() || r.table.Deadline().Before(r.due) || len(r.table.events) > 0 {
		r.signal()
	}
	return !r.closed
}

// States returns the sessions, sorted by port and address.
func (r *Runner) States() []SessionState {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return r.table.States()
}

// Dropped returns the number of discarded packets, by reason.
func (r *Runner) Dropped() map[Drop]uint64 {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	return maps.Clone(r.drops)
}

// Close sends AdminDown to every peer, and returns when the goroutine has ended.
func (r *Runner) Close() {
	r.mutex.Lock()
	r.closed = true
	r.table.Shutdown(time.Now())
	r.signal()
	r.mutex.Unlock()
	<-r.done
	r.pacer.Wait()
}

func (r *Runner) signal() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *Runner) run() {
	defer close(r.done)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-r.wake:
		case <-timer.C:
		}
		due, closed := r.step()
		if closed {
			return
		}
		if !due.IsZero() {
			timer.Reset(time.Until(due))
		}
	}
}

func (r *Runner) step() (due time.Time, closed bool) {
	r.mutex.Lock()
	now := time.Now()
	// While this process did not run, the peer's packets may have waited in a
	// socket, or the peer may share the machine and its stall.
	if late := now.Sub(r.due); !r.due.IsZero() && late > stallThreshold {
		r.table.discountStall(now, late)
	}
	r.table.Advance(now)
	packets, events := r.table.Flush()
	r.due = r.table.Deadline()
	due, closed = r.due, r.closed
	r.mutex.Unlock()

	for _, packet := range packets {
		r.send(packet)
	}
	for _, event := range events {
		r.event(event)
	}
	return due, closed
}
