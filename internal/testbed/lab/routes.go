package lab

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// routeKey is what makes a route distinct to the kernel.
type routeKey struct {
	prefix netip.Prefix
	metric uint32
}

// Reroute does the work of a unicast routing protocol: it gives every node the
// routes that avoid the given parts, adding the new before it removes the old.
func (l *Lab) Reroute(without ...topology.Part) {
	l.T.Helper()
	for _, node := range l.Topology.Nodes {
		ns := l.namespaces[node]
		wanted := l.kernelRoutes(node, without)
		for key, route := range wanted {
			if err := ns.RouteReplace(route); err != nil {
				l.T.Fatalf("adding %s's route to %s: %v", node, key.prefix, err)
			}
		}
		for key, route := range ns.routes {
			if wanted[key] != nil {
				continue
			}
			err := ns.RouteDel(&netlink.Route{Dst: route.Dst, Priority: route.Priority, Scope: netlink.SCOPE_NOWHERE})
			if !errors.Is(err, unix.ESRCH) { // it went with its link
				l.Must(err)
			}
		}
		ns.routes = wanted
	}
}

// Unroute leaves a node with no route beyond its own links, until the next Reroute.
func (l *Lab) Unroute(node *topology.Node) {
	l.T.Helper()
	ns := l.namespaces[node]
	for _, route := range ns.routes {
		l.Must(ns.RouteDel(route))
	}
	ns.routes = nil
}

func (l *Lab) kernelRoutes(node *topology.Node, without []topology.Part) map[routeKey]*netlink.Route {
	indexes := map[*topology.Interface]int{}
	for _, i := range node.Interfaces {
		link, err := l.namespaces[node].LinkByName(i.Name)
		if err == nil && link.Attrs().Flags&net.FlagUp != 0 && !i.Within(l.bare) {
			indexes[i] = link.Attrs().Index
		}
	}
	routes := map[routeKey]*netlink.Route{}
	for _, route := range l.Topology.Routes(node, without...) {
		var paths []*netlink.NexthopInfo
		for _, next := range route.NextHops {
			index := indexes[next.Interface]
			if index != 0 && !route.Connected() && (next.Gateway.Is6() || next.Interface.Prefix[0].IsValid()) {
				paths = append(paths, &netlink.NexthopInfo{LinkIndex: index, Gw: next.Gateway.AsSlice()})
			}
		}
		if len(paths) > 0 {
			routes[routeKey{route.Prefix, route.Metric}] = &netlink.Route{
				Dst: ipNet(route.Prefix), Priority: int(route.Metric), Protocol: unix.RTPROT_STATIC, MultiPath: paths,
			}
		}
	}
	// Ordinary programs join and send wherever the group's route leads.
	if !node.Router && len(node.Interfaces) > 0 && indexes[node.Interfaces[0]] != 0 {
		groups := netip.MustParsePrefix("224.0.0.0/4")
		routes[routeKey{prefix: groups}] = &netlink.Route{
			Dst: ipNet(groups), LinkIndex: indexes[node.Interfaces[0]], Scope: netlink.SCOPE_LINK,
		}
	}
	return routes
}
