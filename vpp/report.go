package vpp

import (
	"net/netip"
	"reflect"
	"slices"

	"github.com/drlbrouter/drlbrouter/plane"
)

// reporter tells the control plane what has changed between one poll of VPP and the next.
type reporter struct {
	sink   plane.Sink
	host   *plane.Host
	routes map[netip.Prefix]plane.Route
}

// reportAbsence sets every link down, which stops PIM on it.
func (r *reporter) reportAbsence(configured []plane.Interface, reason string) {
	r.reportHost(plane.Host{Links: describeLinks(configured, nil, reason)})
}

// describeLinks lists the configured links, and then those that are only tracked.
func describeLinks(configured []plane.Interface, found map[string]*link, ifMissing string) (links []plane.Link) {
	add := func(name string, port plane.Port) {
		switch l := found[name]; {
		case slices.ContainsFunc(links, func(l plane.Link) bool { return l.Name == name }):
		case l != nil:
			links = append(links, l.Link)
		default:
			links = append(links, plane.Link{Name: name, Port: port, Driver: plane.DriverVPP, Waiting: ifMissing})
		}
	}
	for _, i := range configured {
		add(i.Name, i.Port)
	}
	for _, i := range configured {
		for _, name := range i.Track {
			add(name, plane.NoPort)
		}
	}
	return links
}

func (r *reporter) reportHost(host plane.Host) {
	if !reflect.DeepEqual(r.host, &host) {
		r.host = &host
		r.sink.Host(host)
	}
}

func (r *reporter) reportRoutes(routes map[netip.Prefix]plane.Route) {
	var change plane.RouteChange
	for prefix := range r.routes {
		if _, stays := routes[prefix]; !stays {
			change.Remove = append(change.Remove, prefix)
		}
	}
	for prefix, route := range routes {
		if !reflect.DeepEqual(route, r.routes[prefix]) {
			change.Set = append(change.Set, route)
		}
	}
	if r.routes = routes; len(change.Remove)+len(change.Set) > 0 {
		slices.SortFunc(change.Remove, netip.Prefix.Compare)
		slices.SortFunc(change.Set, func(a, b plane.Route) int { return a.Prefix.Compare(b.Prefix) })
		r.sink.Routes(change)
	}
}
