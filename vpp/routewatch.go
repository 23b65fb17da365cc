package vpp

import (
	"net/netip"
	"reflect"
	"sync"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// routeWatch holds the addresses whose routes the control plane wants, and
// tells it their answers. The session does the asking.
type routeWatch struct {
	sink plane.Sink
	// work fires when an address waits for its first lookup.
	work wakeup

	mu sync.Mutex
	// byAddress is nil until WatchRoutes is called.
	byAddress map[netip.Addr]*watchedRoute
	connected bool
	// fresh wait for their first lookup, and known for the next, oldest first.
	// Both may still hold some that are no longer watched.
	fresh, known []*watchedRoute
	// local are those that VPP delivers to itself, which need not be on any interface.
	local map[netip.Addr]bool
}

type watchedRoute struct {
	address  netip.Addr
	route    plane.Route
	answered bool
	lookedUp time.Time
}

func newRouteWatch(sink plane.Sink) *routeWatch {
	return &routeWatch{sink: sink, work: newWakeup(), local: map[netip.Addr]bool{}}
}

func (w *routeWatch) change(add, remove []netip.Addr) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byAddress == nil {
		w.byAddress = map[netip.Addr]*watchedRoute{}
	}
	for _, address := range remove {
		delete(w.byAddress, address)
		delete(w.local, address)
	}
	var answers []plane.RouteAnswer
	for _, address := range add {
		r := &watchedRoute{address: address}
		if w.byAddress[address] = r; w.connected {
			w.fresh = append(w.fresh, r)
			w.work.fire()
		} else {
			answers = r.answer(answers, plane.Route{})
		}
	}
	w.report(answers)
}

// answer appends the route if it is news.
func (r *watchedRoute) answer(answers []plane.RouteAnswer, route plane.Route) []plane.RouteAnswer {
	if r.answered && reflect.DeepEqual(r.route, route) {
		return answers
	}
	r.route, r.answered = route, true
	return append(answers, plane.RouteAnswer{Address: r.address, Route: route})
}

// report is called with the lock held, which keeps an address's answers in order.
func (w *routeWatch) report(answers []plane.RouteAnswer) {
	if len(answers) > 0 {
		w.sink.Routes(plane.RouteChange{Answers: answers})
	}
}

// inUse reports whether routes are asked for, and not wanted whole.
func (w *routeWatch) inUse() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.byAddress != nil
}

// connect queues every address for a VPP that has just come.
func (w *routeWatch) connect() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.connected = true
	for _, r := range w.byAddress {
		w.fresh = append(w.fresh, r)
	}
}

// disconnect withdraws every route, and answers those that still wait.
func (w *routeWatch) disconnect() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.connected {
		return
	}
	w.connected, w.fresh, w.known = false, nil, nil
	clear(w.local)
	var answers []plane.RouteAnswer
	for _, r := range w.byAddress {
		answers = r.answer(answers, plane.Route{})
	}
	w.report(answers)
}

// takeFresh returns the next addresses that have not been looked up.
func (w *routeWatch) takeFresh() []*watchedRoute {
	w.mu.Lock()
	defer w.mu.Unlock()
	batch := w.take(&w.fresh, time.Now())
	if len(w.fresh) > 0 {
		w.work.fire()
	}
	return batch
}

// takeStale returns the next addresses that were last looked up before a time.
func (w *routeWatch) takeStale(before time.Time) []*watchedRoute {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.take(&w.known, before)
}

func (w *routeWatch) take(queue *[]*watchedRoute, before time.Time) (batch []*watchedRoute) {
	rest := *queue
	for ; len(rest) > 0 && len(batch) < lookupBatch && rest[0].lookedUp.Before(before); rest = rest[1:] {
		if w.byAddress[rest[0].address] == rest[0] {
			batch = append(batch, rest[0])
		}
		rest[0] = nil
	}
	*queue = rest
	return batch
}

// oldestLookup returns now if there is none.
func (w *routeWatch) oldestLookup(now time.Time) time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.known) == 0 {
		return now
	}
	return w.known[0].lookedUp
}

// complete takes what was found for a batch, and reports whether the local addresses changed.
func (w *routeWatch) complete(now time.Time, batch []*watchedRoute, found []foundRoute) (localChanged bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var answers []plane.RouteAnswer
	for n, r := range batch {
		if w.byAddress[r.address] != r {
			continue
		}
		r.lookedUp, w.known = now, append(w.known, r)
		answers = r.answer(answers, found[n].route)
		localChanged = localChanged || found[n].local != w.local[r.address]
		if delete(w.local, r.address); found[n].local {
			w.local[r.address] = true
		}
	}
	w.report(answers)
	return localChanged
}

func (w *routeWatch) appendLocal(addresses []netip.Addr) []netip.Addr {
	w.mu.Lock()
	defer w.mu.Unlock()
	for address := range w.local {
		addresses = append(addresses, address)
	}
	return addresses
}
