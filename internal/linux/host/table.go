package host

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Route is the best route of the main table for a prefix.
type Route struct {
	Prefix netip.Prefix
	// NextHops is empty for a blackhole, or an unreachable or prohibited prefix.
	NextHops []NextHop
	// Preference ranks the route's origin as routers customarily do; lower is better.
	Preference, Metric uint32
}

// NextHop is one live path. Gateway is the zero Addr on a connected prefix,
// and may be an IPv6 address in an IPv4 route (RFC 8950).
type NextHop struct {
	Index   int
	Gateway netip.Addr
}

func (r Route) equal(other Route) bool {
	return r.Prefix == other.Prefix && r.Preference == other.Preference && r.Metric == other.Metric &&
		slices.Equal(r.NextHops, other.NextHops)
}

// candidate is one of the kernel's routes for a prefix, with the kernel's own metric.
type candidate struct {
	Route
	// rejects tells a route that refuses traffic from one whose paths are all down.
	rejects bool
}

func (c candidate) equal(other candidate) bool {
	return c.rejects == other.rejects && c.Route.equal(other.Route)
}

// table mirrors the kernel's main table and its nexthop objects.
type table struct {
	// candidates of equal metric are in the kernel's order of preference.
	candidates map[netip.Prefix][]candidate
	nexthops   map[uint32]nexthopObject
}

func newTable() *table {
	return &table{candidates: map[netip.Prefix][]candidate{}, nexthops: map[uint32]nexthopObject{}}
}

// best passes over a route whose links have all lost their carrier, although
// the kernel by default does not: nothing can arrive that way.
func (t *table) best(prefix netip.Prefix) (best Route, found bool) {
	for _, c := range t.candidates[prefix] {
		if (c.rejects || len(c.NextHops) > 0) && (!found || c.Metric < best.Metric) {
			best, found = c.Route, true
		}
	}
	if best.Preference == connectedPreference {
		best.Metric = 0 // the kernel gives connected IPv6 prefixes 256
	}
	return best, found
}

// difference returns the prefixes whose best route is not the same in both tables.
func (t *table) difference(other *table) []netip.Prefix {
	var changed []netip.Prefix
	for prefix := range t.candidates {
		before, _ := t.best(prefix)
		if after, _ := other.best(prefix); !before.equal(after) {
			changed = append(changed, prefix)
		}
	}
	for prefix := range other.candidates {
		if _, known := t.candidates[prefix]; !known {
			changed = append(changed, prefix)
		}
	}
	return changed
}

// rivals returns the position of the first candidate with a route's prefix and metric, and their number.
func (t *table) rivals(route candidate) (first, count int) {
	for i, c := range slices.Backward(t.candidates[route.Prefix]) {
		if c.Metric == route.Metric {
			first, count = i, count+1
		}
	}
	return first, count
}

// add returns false if the outcome is unclear. A route beside another of equal
// metric may have gone before it, after it, or in IPv6 become one of its paths.
func (t *table) add(route candidate, replace bool) bool {
	list := t.candidates[route.Prefix]
	switch i, count := t.rivals(route); {
	case count == 0:
		t.candidates[route.Prefix] = append(list, route)
	case count == 1 && (replace || list[i].equal(route)):
		list[i] = route
	default:
		return false
	}
	return true
}

// remove returns false if the outcome is unclear, as when IPv6 deletes one path of several.
func (t *table) remove(route candidate) bool {
	list := t.candidates[route.Prefix]
	switch i, count := t.rivals(route); {
	case count == 0:
	case count > 1 || !list[i].equal(route):
		return false
	case len(list) == 1:
		delete(t.candidates, route.Prefix)
	default:
		t.candidates[route.Prefix] = slices.Delete(list, i, i+1)
	}
	return true
}

const connectedPreference = 0

// preference is the customary administrative distance of a route's origin.
func preference(protocol uint8) uint32 {
	switch protocol {
	case unix.RTPROT_KERNEL:
		return connectedPreference
	case unix.RTPROT_BGP:
		return 20
	case unix.RTPROT_EIGRP:
		return 90
	case unix.RTPROT_BABEL:
		return 100
	case unix.RTPROT_OSPF:
		return 110
	case unix.RTPROT_ISIS:
		return 115
	case unix.RTPROT_RIP:
		return 120
	}
	return 1 // static
}
