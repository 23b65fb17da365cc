package vpp

import (
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// VPP does not count an entry's packets on other interfaces, but it can signal them.

const (
	// maxWatched bounds the flows and ports that signal all the time. Each poll
	// returns them all, and more would hold up the signals for Asserts.
	maxWatched = 4096
	// staleSignals is the age at which the last poll no longer shows a silence.
	staleSignals = 500 * time.Millisecond
)

type overhearing struct {
	// watched is the entry's Watched, or nil if that would pass the limit.
	watched, heard []plane.Port
}

func (t *table) setWatched(r *row) {
	t.watchedPorts -= len(r.watched)
	if r.watched = r.entry.Watched; t.watchedPorts+len(r.watched) > maxWatched {
		r.watched = nil
	}
	t.watchedPorts += len(r.watched)
}

// overhear notes a packet, and reports whether that is all that the port is signalled for.
func (r *row) overhear(port plane.Port) bool {
	if !slices.Contains(r.watched, port) {
		return false
	}
	if !slices.Contains(r.heard, port) {
		r.heard = append(r.heard, port)
	}
	return !r.accepts(port) && !slices.Contains(r.entry.Served, port)
}

func (t *table) notePoll(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastPoll = now
}

// Overheard makes the plane a plane.Overhearer, for up to 4,096 flows and ports.
// It takes any more to be heard.
func (p *Plane) Overheard(flow plane.Flow, port plane.Port) bool {
	t := p.table
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.rows[flow]
	if r == nil {
		return false
	}
	if index := slices.Index(r.heard, port); index >= 0 {
		r.heard = slices.Delete(r.heard, index, index+1)
		return true
	}
	return r.queued || !slices.Contains(r.watched, port) || time.Since(t.lastPoll) > staleSignals
}

// OverheardBytes makes the plane a plane.Meter, for the flows whose entries have a Counted
// port. VPP has one counter for each, so that port stands for the others.
func (p *Plane) OverheardBytes(flow plane.Flow, _ plane.Port) (bytes uint64, counted bool) {
	t := p.table
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.rows[flow]
	if r == nil {
		return 0, false
	}
	r.flowCounts.settle(&t.statistics, len(r.entry.Served))
	return r.flowCounts.overheard.bytes, r.flowCounts.lent
}
