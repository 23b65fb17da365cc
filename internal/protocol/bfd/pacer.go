package bfd

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/base/priority"
	"github.com/drlbrouter/drlbrouter/plane"
)

// pace sends the periodic packets that the Runner's goroutine is late with. It
// sleeps in the kernel on a real-time thread, so it depends neither on Go's
// timers nor on a free core. Detection stays with that goroutine, which is
// delayed when the readers of the sockets are, and so knows when to excuse a peer.
func (r *Runner) pace() {
	const longestSleep = urgentInterval / 4
	// Without the privilege, the Runner does as well as it can alone.
	_ = priority.Raise()
	if priority.RealTime() != nil {
		return
	}
	for {
		r.mutex.Lock()
		packets := r.table.keepAlive(time.Now())
		next, closed := r.table.transmitTimers.Deadline(), r.closed
		r.mutex.Unlock()
		if closed {
			return
		}
		for _, packet := range packets {
			r.send(packet)
		}
		sleep := longestSleep
		if !next.IsZero() {
			sleep = min(sleep, max(time.Until(next), 0)+stallThreshold)
		}
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(sleep))), nil) // waking early does no harm
	}
}

// keepAlive returns the periodic packets that are due from sessions that are Up,
// and leaves all else to Advance.
func (t *Table) keepAlive(now time.Time) []plane.Packet {
	if next := t.transmitTimers.Deadline(); next.IsZero() || next.After(now) {
		return nil
	}
	queued := len(t.packets)
	for _, s := range t.byPeer {
		if s.state == Up && s.transmitTimer.Running() && !t.transmitTimers.When(&s.transmitTimer).After(now) {
			t.transmit(now, s)
		}
	}
	packets := slices.Clone(t.packets[queued:])
	t.packets = t.packets[:queued]
	return packets
}
