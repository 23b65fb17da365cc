package linux

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/linux/host"
	"github.com/drlbrouter/drlbrouter/plane"
)

// routeView is what turns the kernel's routes into the router's.
type routeView struct {
	ports map[int]plane.Port
	// taps are the indexes of TAPs and TUNs. The host's routes over them lead
	// to the router, so they say nothing of where a source is.
	taps map[int]bool
	// connected are the prefixes of their addresses, which override the kernel's routes.
	connected map[netip.Prefix]plane.Port
}

func (p *Plane) presentView() routeView {
	view := routeView{ports: p.paths.Load().byIndex, taps: map[int]bool{}, connected: map[netip.Prefix]plane.Port{}}
	for _, l := range slices.Backward(p.links) { // the first to have a prefix keeps it
		if !l.isTAPOrTUN() {
			continue
		}
		view.taps[l.kernel.Index] = true
		if l.waiting() != "" {
			continue
		}
		for _, prefix := range l.addresses() {
			if prefix.Addr().Is4() || !prefix.Addr().IsLinkLocalUnicast() {
				view.connected[prefix.Masked()] = l.config.Port
			}
		}
	}
	return view
}

func (v routeView) equal(other routeView) bool {
	return maps.Equal(v.ports, other.ports) && maps.Equal(v.taps, other.taps) && maps.Equal(v.connected, other.connected)
}

// differs reports whether two views make different things of a route.
func (v routeView) differs(other routeView, route host.Route) bool {
	return v.connected[route.Prefix] != other.connected[route.Prefix] ||
		slices.ContainsFunc(route.NextHops, func(hop host.NextHop) bool {
			return v.ports[hop.Index] != other.ports[hop.Index] || v.taps[hop.Index] != other.taps[hop.Index]
		})
}

// translate returns false for a route that leads only to the router's own TAPs and TUNs.
func (v routeView) translate(route host.Route) (plane.Route, bool) {
	result := plane.Route{Prefix: route.Prefix, Preference: route.Preference, Metric: route.Metric}
	for _, hop := range route.NextHops {
		if !v.taps[hop.Index] {
			result.NextHops = append(result.NextHops, plane.NextHop{Port: v.ports[hop.Index], Gateway: hop.Gateway})
		}
	}
	return result, len(result.NextHops) > 0 || len(route.NextHops) == 0
}

func (p *Plane) reportRoutes() {
	var change plane.RouteChange
	old, view := p.routes, p.presentView()
	if !view.equal(old) {
		p.routes = view
		p.monitor.Repeat(func(route host.Route) bool { return view.differs(old, route) })
		for prefix := range old.connected {
			if view.connected[prefix] == plane.NoPort {
				change.Remove = append(change.Remove, prefix)
			}
		}
		for prefix, port := range view.connected {
			if old.connected[prefix] != port {
				change.Set = append(change.Set, plane.Route{Prefix: prefix, NextHops: []plane.NextHop{{Port: port}}})
			}
		}
	}
	set, removed := p.monitor.TakeRoutes()
	for _, route := range set {
		if translated, ok := view.translate(route); !ok {
			removed = append(removed, route.Prefix)
		} else if view.connected[route.Prefix] == plane.NoPort {
			change.Set = append(change.Set, translated)
		}
	}
	for _, prefix := range removed {
		if view.connected[prefix] == plane.NoPort {
			change.Remove = append(change.Remove, prefix)
		}
	}
	if len(change.Set)+len(change.Remove) > 0 {
		p.sink.Routes(change)
	}
}
