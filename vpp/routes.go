package vpp

import (
	"cmp"
	"net/netip"
	"slices"

	"git.fd.io/govpp.git/binapi/fib_types"
	"git.fd.io/govpp.git/binapi/ip"

	"github.com/drlbrouter/drlbrouter/plane"
)

// VPP does not say where a route came from, so each counts as connected or static.
const connectedPreference, staticPreference = 0, 1

// unicastTable is VPP's table 0, or the part of it that has been looked up.
type unicastTable struct {
	paths map[netip.Prefix][]fib_types.FibPath
	links *linkSet
	// match returns the longest prefix, of at most the given length, that holds an address.
	match func(address netip.Addr, longest int) netip.Prefix
}

// readUnicastTable stops VPP for as long as it takes to list every route.
func readUnicastTable(c *client, links *linkSet) (*unicastTable, error) {
	listed, err := dump[*ip.IPRouteDetails](c, &ip.IPRouteDump{}, &ip.IPRouteDump{Table: ip.IPTable{IsIP6: true}})
	t := &unicastTable{paths: make(map[netip.Prefix][]fib_types.FibPath, len(listed)), links: links}
	t.match = t.search
	for _, d := range listed {
		t.paths[decodePrefix(d.Route.Prefix)] = d.Route.Paths
	}
	return t, err
}

// routes returns the routes for RPF, and the router's own addresses.
func (t *unicastTable) routes() (routes map[netip.Prefix]plane.Route, local []netip.Addr) {
	routes = make(map[netip.Prefix]plane.Route, len(t.paths))
	for prefix := range t.paths {
		if t.isLocal(prefix) {
			local = append(local, prefix.Addr())
		} else if route, ok := t.routeForRPF(prefix); ok {
			routes[prefix] = route
		}
	}
	return routes, local
}

// find returns the longest of those routes that holds an address.
func (t *unicastTable) find(address netip.Addr) (found foundRoute) {
	for prefix := t.match(address, address.BitLen()); prefix.IsValid(); prefix = t.match(address, prefix.Bits()-1) {
		if t.isLocal(prefix) {
			found.local = true
		} else if route, ok := t.routeForRPF(prefix); ok {
			found.route = route
			break
		}
	}
	return found
}

func isRoutable(prefix netip.Prefix) bool {
	address := prefix.Addr()
	return !address.IsMulticast() && (address.Is4() || !address.IsLinkLocalUnicast())
}

func (t *unicastTable) isLocal(prefix netip.Prefix) bool {
	return prefix.IsSingleIP() && isRoutable(prefix) &&
		slices.ContainsFunc(t.paths[prefix], func(p fib_types.FibPath) bool { return p.Type == fib_types.FIB_API_PATH_TYPE_LOCAL })
}

func (t *unicastTable) routeForRPF(prefix netip.Prefix) (plane.Route, bool) {
	if !isRoutable(prefix) {
		return plane.Route{}, false
	}
	route := t.route(prefix)
	return route, !t.addsNothing(route)
}

// addsNothing reports whether a route is one of VPP's own making: the default
// that drops, or the host route of a neighbour on a connected prefix.
func (t *unicastTable) addsNothing(route plane.Route) bool {
	if route.Prefix.Bits() == 0 {
		return len(route.NextHops) == 0
	}
	if !route.Prefix.IsSingleIP() || route.Preference != connectedPreference {
		return false
	}
	return slices.Equal(route.NextHops, t.route(t.match(route.Prefix.Addr(), route.Prefix.Bits()-1)).NextHops)
}

// search is match for a whole table.
func (t *unicastTable) search(address netip.Addr, longest int) netip.Prefix {
	for bits := longest; bits >= 0; bits-- {
		if prefix := netip.PrefixFrom(address, bits).Masked(); t.paths[prefix] != nil {
			return prefix
		}
	}
	return netip.Prefix{}
}

func (t *unicastTable) route(prefix netip.Prefix) plane.Route {
	const deepestRecursion = 4
	route := plane.Route{Prefix: prefix, Preference: staticPreference}
	route.NextHops, route.Metric = t.nextHops(prefix, deepestRecursion)
	for n, hop := range route.NextHops {
		if prefix.IsSingleIP() && hop.Gateway == prefix.Addr() {
			route.NextHops[n].Gateway = netip.Addr{}
		}
		if !route.NextHops[n].Gateway.IsValid() {
			route.Preference = connectedPreference
		}
	}
	slices.SortFunc(route.NextHops, func(a, b plane.NextHop) int {
		return cmp.Or(cmp.Compare(a.Port, b.Port), a.Gateway.Compare(b.Gateway))
	})
	route.NextHops = slices.Compact(route.NextHops)
	return route
}

// nextHops returns the working paths of the best preference, which serves as the metric.
func (t *unicastTable) nextHops(prefix netip.Prefix, depth int) (best []plane.NextHop, metric uint32) {
	for _, p := range t.paths[prefix] {
		switch hops, preference := t.resolve(p, depth), uint32(p.Preference); {
		case len(hops) == 0:
		case len(best) == 0 || preference < metric:
			best, metric = hops, preference
		case preference == metric:
			best = append(best, hops...)
		}
	}
	return best, metric
}

func (t *unicastTable) resolve(p fib_types.FibPath, depth int) []plane.NextHop {
	family := plane.IPv4
	if p.Proto == fib_types.FIB_API_PATH_NH_PROTO_IP6 {
		family = plane.IPv6
	} else if p.Proto != fib_types.FIB_API_PATH_NH_PROTO_IP4 {
		return nil
	}
	gateway := decodeOptional(encodeFamily(family), p.Nh.Address)
	switch l := t.links.byIndex[p.SwIfIndex]; {
	case p.Type != fib_types.FIB_API_PATH_TYPE_NORMAL:
	case l != nil && l.Up:
		return []plane.NextHop{{Port: l.Port, Gateway: gateway}}
	case p.SwIfIndex == noIndex && p.TableID == 0 && gateway.IsValid() && depth > 0:
		hops, _ := t.nextHops(t.match(gateway, gateway.BitLen()), depth-1)
		for n := range hops {
			hops[n].Gateway = cmp.Or(hops[n].Gateway, gateway)
		}
		return hops
	}
	return nil
}
