package topology

import (
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Part is a *Node, a *Link or an *Interface: something that can fail.
type Part interface {
	Includes(i *Interface) bool
}

// Includes reports whether the interface is the node's.
func (n *Node) Includes(i *Interface) bool { return i.Node == n }

// Includes reports whether the interface is on the link.
func (l *Link) Includes(i *Interface) bool { return i.Link == l }

// Includes reports whether the two are the same.
func (i *Interface) Includes(other *Interface) bool { return i == other }

// Within reports whether one of the parts includes the interface.
func (i *Interface) Within(parts []Part) bool {
	return slices.ContainsFunc(parts, func(part Part) bool { return part.Includes(i) })
}

// Route is a unicast route. Metric is zero on a connected prefix.
type Route struct {
	Prefix   netip.Prefix
	NextHops []NextHop
	Metric   uint32
}

// NextHop is one of a route's equal-cost paths. Gateway is the zero Addr on a
// connected prefix, and link-local in IPv6.
type NextHop struct {
	Interface *Interface
	Gateway   netip.Addr
}

// Connected reports whether the prefix is on one of the node's own links.
func (r Route) Connected() bool { return !r.NextHops[0].Gateway.IsValid() }

// Routes returns a node's routes in both families, sorted by prefix, as a
// link-state protocol would find them without the given parts. A router has the
// shortest paths to each link's prefixes and each other router's loopback (the
// nearest, if several share one). A host has a default route by one router.
func (t *Topology) Routes(node *Node, without ...Part) []Route {
	up := func(i *Interface) bool { return !i.Within(without) }
	table := routeTable{}
	for _, i := range node.Interfaces {
		for _, prefix := range i.Prefix {
			if up(i) {
				table.offer(prefix, 0, []hop{{out: i}})
			}
		}
	}
	if node.Router {
		table.offerShortestPaths(t, node, up)
	} else if gateways := adjacent(node, up); len(gateways) > 0 {
		table.offer(netip.PrefixFrom(netip.IPv4Unspecified(), 0), 1, gateways[:1])
		table.offer(netip.PrefixFrom(netip.IPv6Unspecified(), 0), 1, gateways[:1])
	}
	return table.sorted()
}

// hop leaves by out for a neighbouring router's interface, or for the link itself.
type hop struct{ out, neighbor *Interface }

// paths are the first hops of the cheapest ways to somewhere.
type paths struct {
	cost uint32
	hops []hop
}

// merge returns the cheaper paths, or both if they cost the same. Nil is no path.
func (p *paths) merge(cost uint32, hops []hop) *paths {
	if p == nil || cost < p.cost {
		return &paths{cost, slices.Clone(hops)}
	}
	for _, h := range hops {
		if cost == p.cost && !slices.Contains(p.hops, h) {
			p.hops = append(p.hops, h)
		}
	}
	return p
}

func adjacent(node *Node, up func(*Interface) bool) []hop {
	var hops []hop
	for _, out := range node.Interfaces {
		for _, other := range out.Link.Interfaces {
			if other.Node != node && other.Node.Router && up(out) && up(other) {
				hops = append(hops, hop{out, other})
			}
		}
	}
	return hops
}

type routeTable map[netip.Prefix]*paths

func (r routeTable) offer(prefix netip.Prefix, cost uint32, hops []hop) {
	if prefix.IsValid() {
		r[prefix.Masked()] = r[prefix.Masked()].merge(cost, hops)
	}
}

// offerShortestPaths is Dijkstra's algorithm, keeping every first hop.
func (r routeTable) offerShortestPaths(t *Topology, origin *Node, up func(*Interface) bool) {
	reached := map[*Node]*paths{}
	for _, h := range adjacent(origin, up) {
		reached[h.neighbor.Node] = reached[h.neighbor.Node].merge(h.out.Link.Cost, []hop{h})
	}
	settled := map[*Node]bool{origin: true}
	for {
		var nearest *Node
		for _, node := range t.Nodes {
			if p := reached[node]; p != nil && !settled[node] && (nearest == nil || p.cost < reached[nearest].cost) {
				nearest = node
			}
		}
		if nearest == nil {
			return
		}
		settled[nearest] = true
		p := reached[nearest]
		for family, address := range nearest.Loopback {
			if address != origin.Loopback[family] {
				r.offer(netip.PrefixFrom(address, address.BitLen()), p.cost, p.hops)
			}
		}
		for _, i := range nearest.Interfaces {
			for _, prefix := range i.Prefix {
				if up(i) {
					r.offer(prefix, p.cost+i.Link.Cost, p.hops)
				}
			}
		}
		for _, h := range adjacent(nearest, up) {
			reached[h.neighbor.Node] = reached[h.neighbor.Node].merge(p.cost+h.out.Link.Cost, p.hops)
		}
	}
}

func (r routeTable) sorted() []Route {
	routes := make([]Route, 0, len(r))
	for prefix, p := range r {
		route := Route{Prefix: prefix, Metric: p.cost}
		for _, h := range p.hops {
			next := NextHop{Interface: h.out}
			if h.neighbor != nil {
				if next.Gateway = h.neighbor.NeighborAddress(plane.FamilyOf(prefix.Addr())); !next.Gateway.IsValid() {
					continue
				}
			}
			route.NextHops = append(route.NextHops, next)
		}
		if len(route.NextHops) > 0 {
			routes = append(routes, route)
		}
	}
	slices.SortFunc(routes, func(a, b Route) int { return a.Prefix.Compare(b.Prefix) })
	return routes
}
