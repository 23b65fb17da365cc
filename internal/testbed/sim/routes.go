package sim

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// lookUpTime is how long the kernel takes to answer for a route, on a busy host.
const lookUpTime = 500 * time.Microsecond

// SetRoutes replaces the router's unicast routes.
func (r *Router) SetRoutes(routes []topology.Route) {
	r.routes = routes
	if r.Running() {
		r.forwarder.answer(slices.SortedFunc(maps.Keys(r.forwarder.watched), netip.Addr.Compare))
	}
}

func (r *Router) longestMatch(address netip.Addr) (best topology.Route) {
	for _, route := range r.routes {
		if route.Prefix.Contains(address) && route.Prefix.Bits() > best.Prefix.Bits() {
			best = route
		}
	}
	return best
}

// WatchRoutes makes the forwarder a plane.RouteFinder.
func (f *forwarder) WatchRoutes(add, remove []netip.Addr) {
	for _, address := range remove {
		delete(f.watched, address)
	}
	for _, address := range add {
		f.watched[address] = true
	}
	if len(add) > 0 {
		add = slices.Clone(add)
		f.router.network.After(lookUpTime, func() { f.answer(add) })
	}
}

func (f *forwarder) answer(addresses []netip.Addr) {
	r := f.router
	if !r.Running() || r.forwarder != f {
		return
	}
	var change plane.RouteChange
	for _, address := range addresses {
		route := r.longestMatch(address)
		converted := plane.Route{Prefix: route.Prefix, Metric: route.Metric}
		if metric := r.network.options.Metric; metric != nil && route.Metric > 0 {
			converted.Preference, converted.Metric = metric(r.node, route.Metric)
		}
		for _, hop := range route.NextHops {
			converted.NextHops = append(converted.NextHops, plane.NextHop{Port: r.Port(hop.Interface), Gateway: hop.Gateway})
		}
		change.Answers = append(change.Answers, plane.RouteAnswer{Address: address, Route: converted})
	}
	sink{r}.Routes(change)
}
