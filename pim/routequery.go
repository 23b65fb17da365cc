package pim

import (
	"net/netip"

	"github.com/drlbrouter/drlbrouter/plane"
)

// An engine that asks for its routes learns each a moment after it first needs
// it. Until then the flows that depend on it stay as they are, and the packets
// that do are kept, so nothing is ever decided on a route that is only unknown.

const (
	// idleQueries is how many routes stay watched that no flow uses: those to
	// BSRs, to other routers' Register sources, and to flows that may return.
	idleQueries = 1024
	// maxDeferredBytes bounds the packets that wait, each with deferralOverhead.
	maxDeferredBytes, deferralOverhead = 8 << 20, 256
)

type routeQueries struct {
	// byAddress is nil unless the engine asks for its routes.
	byAddress map[netip.Addr]*routeQuery
	// idle holds, oldest first, those that had no target when they were put there.
	idle          []*routeQuery
	unsent        []*routeQuery
	answers       []plane.RouteAnswer
	deferredBytes int
}

type routeQuery struct {
	address              netip.Addr
	route                plane.Route
	sent, answered, idle bool
	flows                []*flow
	deferred             []deferral
}

type deferral struct {
	retry func()
	size  int
}

// AskForRoutes makes the engine name the routes that it needs in its Actions, and
// take them from the Answers of UpdateRoutes. Call it before any other method.
func (e *Engine) AskForRoutes() { e.queries.byAddress = map[netip.Addr]*routeQuery{} }

// hostRoute returns the host's route to an address, and false while that is unknown.
func (e *Engine) hostRoute(address netip.Addr) (route plane.Route, known bool) {
	queries := &e.queries
	if queries.byAddress == nil {
		return e.routes.longestMatch(address), true
	}
	q := queries.byAddress[address]
	if q == nil {
		q = &routeQuery{address: address}
		queries.byAddress[address], queries.unsent = q, append(queries.unsent, q)
		queries.markIdle(address)
	}
	return q.route, q.answered
}

func (queries *routeQueries) markIdle(address netip.Addr) {
	if q := queries.byAddress[address]; q != nil && !q.idle {
		q.idle, queries.idle = true, append(queries.idle, q)
	}
}

// unknownRoute returns the query that a flow must wait for, or nil.
func (e *Engine) unknownRoute(f *flow) *routeQuery {
	for _, t := range [...]*target{f.toSource, f.group.toRP} {
		if t != nil && t.unknown {
			return e.queries.byAddress[t.address]
		}
	}
	return nil
}

// awaitRoutes reports whether a flow cannot be evaluated yet. It is touched when it can.
func (e *Engine) awaitRoutes(f *flow) bool {
	q := e.unknownRoute(f)
	if q != nil && !f.awaitsRoute {
		f.awaitsRoute, q.flows = true, append(q.flows, f)
	}
	return q != nil
}

// deferUntil keeps the handling of a packet of the given size until a query is answered.
func (e *Engine) deferUntil(q *routeQuery, size int, counts *counters, retry func()) {
	if size += deferralOverhead; e.queries.deferredBytes+size > maxDeferredBytes {
		counts.dropped[dropRouteWaitLimit]++
		return
	}
	e.queries.deferredBytes += size
	q.deferred = append(q.deferred, deferral{retry, size})
}

// takeAnswers runs within Advance, so that no new packet overtakes those that waited.
func (e *Engine) takeAnswers() {
	var deferred []deferral
	for _, answer := range e.queries.answers {
		q := e.queries.byAddress[answer.Address]
		if q == nil {
			continue
		}
		q.route = answer.Route
		if q.answered {
			e.touchPrefix(netip.PrefixFrom(q.address, q.address.BitLen()))
			continue
		}
		// A first answer spares refreshTargets' pass over every flow.
		q.answered = true
		if t := e.targets[q.address]; t != nil {
			t.resolution = e.resolve(q.address)
		}
		for _, f := range q.flows {
			f.awaitsRoute = false
			e.touch(f)
		}
		deferred, q.flows, q.deferred = append(deferred, q.deferred...), nil, nil
	}
	e.queries.answers = nil
	for _, d := range deferred {
		e.refresh()
		e.queries.deferredBytes -= d.size
		d.retry()
	}
}

func (e *Engine) flushQueries() {
	queries := &e.queries
	for len(queries.idle) > idleQueries {
		q := queries.idle[0]
		if e.targets[q.address] == nil {
			if !q.sent || !q.answered {
				break
			}
			delete(queries.byAddress, q.address)
			e.actions.ForgetRoutes = append(e.actions.ForgetRoutes, q.address)
		}
		q.idle, queries.idle[0], queries.idle = false, nil, queries.idle[1:]
	}
	for _, q := range queries.unsent {
		q.sent = true
		e.actions.WatchRoutes = append(e.actions.WatchRoutes, q.address)
	}
	queries.unsent = nil
}
