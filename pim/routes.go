package pim

import (
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/plane"
)

// staticPreference is the Assert preference of a configured route.
const staticPreference = 1

// routeTable holds the host's unicast routes.
type routeTable struct {
	byPrefix map[netip.Prefix]plane.Route
	// lengths counts the routes of each family and prefix length.
	lengths [2][129]int32
}

// UpdateRoutes changes the unicast routes that RPF follows.
func (e *Engine) UpdateRoutes(change plane.RouteChange) {
	e.queries.answers = append(e.queries.answers, change.Answers...)
	table := &e.routes
	if change.Reset || table.byPrefix == nil {
		*table = routeTable{byPrefix: map[netip.Prefix]plane.Route{}}
		e.stale.allTargets = true
	}
	for _, prefix := range change.Remove {
		table.remove(prefix.Masked())
		e.touchPrefix(prefix)
	}
	for _, route := range change.Set {
		route.Prefix = route.Prefix.Masked()
		if route.Prefix.IsValid() {
			table.remove(route.Prefix)
			table.byPrefix[route.Prefix] = route
			table.lengths[plane.FamilyOf(route.Prefix.Addr())][route.Prefix.Bits()]++
			e.touchPrefix(route.Prefix)
		}
	}
}

func (e *Engine) touchPrefix(prefix netip.Prefix) {
	// Past a few prefixes, looking every target up again is the cheaper test.
	const few = 16
	if len(e.stale.prefixes) < few {
		e.stale.prefixes = append(e.stale.prefixes, prefix)
	} else {
		e.stale.allTargets = true
	}
}

func (t *routeTable) remove(prefix netip.Prefix) {
	if _, found := t.byPrefix[prefix]; found {
		delete(t.byPrefix, prefix)
		t.lengths[plane.FamilyOf(prefix.Addr())][prefix.Bits()]--
	}
}

// longestMatch returns a route with the zero Prefix if there is none.
func (t *routeTable) longestMatch(address netip.Addr) plane.Route {
	lengths := &t.lengths[plane.FamilyOf(address)]
	for bits := address.BitLen(); bits >= 0; bits-- {
		if lengths[bits] > 0 {
			if route, found := t.byPrefix[netip.PrefixFrom(address, bits).Masked()]; found {
				return route
			}
		}
	}
	return plane.Route{}
}

// bestRoute is the MRIB: the host's route, and the configured ones whose link is up.
func (e *Engine) bestRoute(address netip.Addr, route plane.Route) plane.Route {
	isStatic := false
	for _, static := range e.config.Routes {
		if !static.Prefix.Contains(address) || static.Prefix.Bits() < route.Prefix.Bits() {
			continue
		}
		index := slices.IndexFunc(e.ports, static.leavesBy)
		if index < 0 {
			continue
		}
		if !isStatic || static.Prefix.Bits() > route.Prefix.Bits() {
			route, isStatic = plane.Route{Prefix: static.Prefix, Preference: staticPreference}, true
		}
		route.NextHops = append(route.NextHops, plane.NextHop{Port: e.ports[index].id, Gateway: static.Via})
	}
	return route
}

func (r StaticRoute) leavesBy(p *port) bool {
	if r.Interface != "" {
		return p.link.Up && p.link.Name == r.Interface
	}
	return p.link.Up && containsAddress(p.link.Addresses, r.Via)
}
