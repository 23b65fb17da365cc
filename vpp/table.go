package vpp

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// table holds what the control plane wants of each flow beside what VPP has
// been told, and a queue of the flows in which the two may differ.
type table struct {
	sink  plane.Sink
	out   transmitter
	drops *dropCounts
	// work fires when the queue grows.
	work wakeup

	mu   sync.Mutex
	rows map[plane.Flow]*row
	// links is nil while VPP is away.
	links *linkSet
	queue []*row
	// enqueued and completed count rows through the queue; progress is closed
	// and replaced when completed rises. A packet may be sent with mu held, so
	// enqueued is read without it.
	enqueued  atomic.Uint64
	completed uint64
	progress  chan struct{}
	// refused are the rows to try again.
	refused    []refusedRow
	waiting    unresolvedFlows
	statistics statistics
	lastTooBig time.Time
	// watchedPorts sums the rows', and lastPoll is when VPP's signals were last read.
	watchedPorts int
	lastPoll     time.Time
}

// transmitter sends the packets that the table passes on in VPP's stead.
type transmitter interface {
	Send(packet plane.Packet)
	Forward(packet []byte, outputs []plane.Port)
}

type row struct {
	entry plane.Entry
	// wanted is false for a row that is only inherited, or on its way out.
	wanted bool
	queued bool
	// unconfirmed says that VPP may lack some of programmed, and uncounted that it has not told us the counter.
	unconfirmed, uncounted bool
	// refusals counts VPP's in a row.
	refusals   uint8
	programmed []path
	// inherited are the inputs and outputs of an earlier run that are still kept.
	inherited  []path
	signals    signalTimes
	flowCounts flowCounts
	overhearing
}

type refusedRow struct {
	*row
	err     error
	retryAt time.Time
}

// change is one row's difference, on its way to VPP.
type change struct {
	row         *row
	flow        plane.Flow
	add, remove []path
	// The session fills in the outcome.
	counter uint32
	err     error
}

func newTable(sink plane.Sink, out transmitter, drops *dropCounts, maxWaiting int) *table {
	return &table{
		sink: sink, out: out, drops: drops, work: newWakeup(), progress: make(chan struct{}),
		rows: map[plane.Flow]*row{}, waiting: unresolvedFlows{limit: maxWaiting, flows: map[plane.Flow]*newFlow{}},
	}
}

func (t *table) update(now time.Time, install []plane.Entry, remove []plane.Flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, flow := range remove {
		if r := t.rows[flow]; r != nil && t.links == nil {
			t.watchedPorts -= len(r.watched)
			delete(t.rows, flow)
		} else if r != nil {
			r.entry, r.wanted = plane.Entry{Flow: flow}, false
			t.setWatched(r)
			t.enqueue(r)
		}
	}
	for _, entry := range install {
		r := t.row(entry.Flow)
		r.flowCounts.settle(&t.statistics, len(r.entry.Served))
		r.entry, r.wanted, r.signals = entry, true, nil
		r.flowCounts.lent = entry.Counted != plane.NoPort
		t.setWatched(r)
		t.claimInherited(r)
		t.enqueue(r)
		t.release(now, r)
	}
}

func (t *table) row(flow plane.Flow) *row {
	r := t.rows[flow]
	if r == nil {
		r = &row{entry: plane.Entry{Flow: flow}}
		t.rows[flow] = r
	}
	return r
}

func (t *table) enqueue(r *row) {
	if r.queued || t.links == nil {
		return
	}
	r.queued = true
	t.queue = append(t.queue, r)
	t.enqueued.Add(1)
	t.work.fire()
}

// pathsFor returns what VPP should hold for a row.
func (t *table) pathsFor(r *row) []path {
	if !r.wanted && r.inherited == nil {
		return nil
	}
	paths := t.inheritedPaths(r)
	on := func(port plane.Port, role role) {
		if l := t.links.byPort[port]; l != nil && l.Up {
			paths = append(paths, path{role, l.index})
		}
	}
	entry := &r.entry
	if entry.Counted != plane.NoPort && r.inherited == nil {
		on(entry.Counted, count)
	} else {
		on(entry.Input, accept)
		on(entry.NextInput, accept)
	}
	on(entry.NextInput, watch)
	if entry.SignalInput {
		on(entry.Input, watch)
	}
	for _, port := range entry.Served {
		on(port, forward)
	}
	for _, port := range r.watched {
		if !slices.Contains(entry.Served, port) {
			on(port, watch)
		}
	}
	if entry.RegisterMTU != 0 {
		paths = append(paths, path{role: copyToRegister})
	} else if !hasRole(paths, forward) {
		paths = append(paths, path{role: discard})
	}
	return sorted(paths)
}

// take returns the differences of the next rows in the queue, and counts them as made.
func (t *table) take(most int) []change {
	t.mu.Lock()
	defer t.mu.Unlock()
	changes := make([]change, min(most, len(t.queue)))
	for n := range changes {
		r := t.queue[n]
		paths := t.pathsFor(r)
		changes[n] = change{row: r, flow: r.entry.Flow, add: without(paths, r.programmed), remove: without(r.programmed, paths)}
		if r.unconfirmed {
			changes[n].add = paths
		} else if r.uncounted && len(changes[n].add) == 0 {
			changes[n].add = paths[:min(1, len(paths))] // any addition names the counter, and VPP leaks for each path
		}
		r.programmed, r.queued, r.unconfirmed, r.uncounted = paths, false, false, false
		if paths == nil && t.rows[r.entry.Flow] == r {
			delete(t.rows, r.entry.Flow)
		}
	}
	if t.queue = t.queue[len(changes):]; len(t.queue) == 0 {
		t.queue = nil
	}
	return changes
}

// complete records VPP's answers to the changes that take returned.
func (t *table) complete(now time.Time, changes []change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range changes {
		if c.err != nil {
			c.row.unconfirmed = true
			c.row.programmed = sorted(slices.Concat(c.row.programmed, c.remove))
			// A refused call leaks too, so the wait doubles, up to about four minutes.
			const mostDoublings = 9
			t.refused = append(t.refused, refusedRow{c.row, c.err, now.Add(pollInterval / 2 << c.row.refusals)})
			c.row.refusals = min(c.row.refusals+1, mostDoublings)
		} else if c.row.refusals = 0; len(c.add) > 0 {
			c.row.flowCounts.follow(&t.statistics, c.counter)
		}
	}
	t.advanceTo(t.completed + uint64(len(changes)))
}

func (t *table) advanceTo(completed uint64) {
	t.completed = completed
	close(t.progress)
	t.progress = make(chan struct{})
}

// retryRefused queues again the rows whose changes VPP refused long enough ago.
func (t *table) retryRefused(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.retry(func(r refusedRow) bool { return !now.Before(r.retryAt) })
}

func (t *table) retry(due func(refusedRow) bool) {
	t.refused = slices.DeleteFunc(t.refused, func(refused refusedRow) bool {
		if !due(refused) {
			return false
		}
		r := t.row(refused.entry.Flow) // another row, if the refused one was being removed
		r.programmed, r.unconfirmed, r.refusals = sorted(slices.Concat(r.programmed, refused.programmed)), true, refused.refusals
		t.enqueue(r)
		return true
	})
}

// refusal returns one of those that stand, or nil.
func (t *table) refusal() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.refused) == 0 {
		return nil
	}
	return fmt.Errorf("%v: %w", t.refused[0].entry.Flow, t.refused[0].err)
}

// mark returns the end of the queue, for await.
func (t *table) mark() uint64 { return t.enqueued.Load() }

// await returns when VPP has the changes up to a mark, or at the deadline.
func (t *table) await(mark uint64, deadline time.Time) {
	for {
		t.mu.Lock()
		done, progress := t.completed >= mark, t.progress
		t.mu.Unlock()
		if done {
			return
		}
		select {
		case <-progress:
		case <-time.After(time.Until(deadline)):
			return
		}
	}
}

// setLinks gives the ports their interfaces, and queues every row if that changes any path.
func (t *table) setLinks(links *linkSet) (changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	same := t.links != nil && maps.Equal(t.links.upIndexes(), links.upIndexes())
	if t.links = links; !same {
		for _, r := range t.rows {
			t.enqueue(r)
		}
	}
	return !same
}

// reconfirmOutputs asks again for the counters of the entries that forward to these
// interfaces or their sub-interfaces. VPP gives an entry's counter away while all
// its outputs are down, and they may be up again before the next poll.
func (t *table) reconfirmOutputs(indexes []uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range t.links.byPort {
		if !slices.Contains(indexes, l.index) && !slices.Contains(indexes, l.parent) {
			continue
		}
		for _, r := range t.rows {
			if contains(r.programmed, path{forward, l.index}) {
				r.uncounted = true
				t.enqueue(r)
			}
		}
	}
}

// removeAll gives up every entry.
func (t *table) removeAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.retry(func(refusedRow) bool { return true })
	for _, r := range t.rows {
		r.wanted, r.inherited = false, nil
		t.enqueue(r)
	}
}

// detach forgets all that was known of VPP.
func (t *table) detach() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow, r := range t.rows {
		if !r.wanted {
			delete(t.rows, flow)
		}
		r.flowCounts.abandon(&t.statistics)
		r.programmed, r.inherited, r.queued = nil, nil, false
	}
	t.links, t.queue, t.refused = nil, nil, nil
	t.statistics = statistics{generation: t.statistics.generation + 1}
	t.advanceTo(t.mark())
}
