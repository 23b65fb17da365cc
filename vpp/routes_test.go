package vpp

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"git.fd.io/govpp.git/binapi/fib_types"

	"github.com/drlbrouter/drlbrouter/plane"
)

const ownAddresses = "[192.0.2.1 198.18.0.1 198.51.100.1 203.0.113.1 2001:db8:1::1 fe80::1 fe80::2]"

func via(index uint32, gateway string, preference uint8) fib_types.FibPath {
	address, _ := netip.ParseAddr(gateway)
	p := fib_types.FibPath{SwIfIndex: index, Preference: preference, Nh: fib_types.FibPathNh{Address: encodeUnion(address)}}
	if address.Is6() {
		p.Proto = fib_types.FIB_API_PATH_NH_PROTO_IP6
	}
	return p
}

func newVPPWithRoutes(t *testing.T) *fakeVPP {
	v := newVPP(t)
	v.addLink(5, "down").details.Flags = 0
	dropping := fib_types.FibPath{SwIfIndex: noIndex, Type: fib_types.FIB_API_PATH_TYPE_DROP}
	for prefix, paths := range map[string][]fib_types.FibPath{
		"0.0.0.0/0":        {dropping},
		"224.0.0.0/4":      {dropping},
		"198.51.100.0/24":  {via(1, "", 0)},
		"198.51.100.1/32":  {{SwIfIndex: 1, Type: fib_types.FIB_API_PATH_TYPE_LOCAL}},
		"198.51.100.9/32":  {via(1, "198.51.100.9", 0)},
		"198.18.1.0/24":    {via(12, "203.0.113.9", 5), via(1, "198.51.100.9", 5), via(23, "192.0.2.9", 6), via(5, "198.18.5.9", 0)},
		"198.18.2.0/24":    {via(noIndex, "198.51.100.8", 20)},
		"198.18.3.0/24":    {via(noIndex, "198.18.2.1", 0)},
		"198.18.4.0/24":    {via(noIndex, "198.18.4.1", 0)},
		"198.18.6.0/24":    {via(4, "198.18.0.9", 0)},
		"198.18.7.0/24":    {dropping},
		"2001:db8:99::/48": {via(1, "fe80::9", 0)},
	} {
		v.routes[netip.MustParsePrefix(prefix)] = paths
	}
	return v
}

func TestUnicastRoutes(t *testing.T) {
	v := newVPPWithRoutes(t)
	r := start(t, v, Options{})
	routes := func() (lines []string) {
		for _, route := range r.sink.seen().routes {
			lines = append(lines, fmt.Sprint(route))
		}
		slices.Sort(lines)
		return lines
	}
	want := []string{
		"{198.18.1.0/24 [{1 198.51.100.9} {2 203.0.113.9}] 1 5}",
		"{198.18.2.0/24 [{1 198.51.100.8}] 1 20}",
		"{198.18.3.0/24 [{1 198.51.100.8}] 1 0}",
		"{198.18.4.0/24 [] 1 0}",
		"{198.18.6.0/24 [{0 198.18.0.9}] 1 0}",
		"{198.18.7.0/24 [] 1 0}",
		"{198.51.100.0/24 [{1 invalid IP}] 0 0}",
		"{2001:db8:99::/48 [{1 fe80::9}] 1 0}",
	}
	eventually(t, "routes", want, routes)
	eventually(t, "local addresses", ownAddresses, func() string { return fmt.Sprint(r.sink.seen().host.Local) })

	v.with(func() { delete(v.routes, netip.MustParsePrefix("198.18.1.0/24")) })
	eventually(t, "routes", want[1:], routes)
}

func startAsking(t *testing.T, v *fakeVPP) *rig {
	r := newRig(t, v, Options{})
	r.WatchRoutes(nil, nil)
	r.Configure(configured)
	return r
}

func (r *rig) awaitAnswer(address netip.Addr, want plane.Route) {
	r.t.Helper()
	eventually(r.t, fmt.Sprint("the route to ", address), fmt.Sprint(want, true), func() string {
		route, answered := r.sink.seen().answers[address]
		return fmt.Sprint(route, answered)
	})
}

// awaitPolls returns when the links have been read so many more times.
func (r *rig) awaitPolls(polls int, interfaces []plane.Interface) {
	r.t.Helper()
	for range polls {
		before := r.vpp.count("sw_interface_dump")
		r.Configure(interfaces) // hastens the poll
		eventually(r.t, "a poll", true, func() bool { return r.vpp.count("sw_interface_dump") > before })
	}
}

func TestAnswersAreThoseOfTheWholeTable(t *testing.T) {
	whole, v := start(t, newVPPWithRoutes(t), Options{}), newFakeVPP(t)
	v.links, v.routes = whole.vpp.links, whole.vpp.routes
	r := startAsking(t, v)
	r.awaitWaiting(up0, "")
	addresses := []netip.Addr{netip.MustParseAddr("192.0.2.200"), netip.MustParseAddr("2001:db8:98::1")}
	for prefix := range v.routes {
		addresses = append(addresses, prefix.Addr(), prefix.Addr().Next())
	}
	r.WatchRoutes(addresses, nil)
	for _, address := range addresses {
		var want plane.Route
		for prefix, route := range whole.sink.seen().routes {
			if prefix.Contains(address) && prefix.Bits() > want.Prefix.Bits() {
				want = route
			}
		}
		r.awaitAnswer(address, want)
	}
	if dumps, seen := v.count("ip_route_dump"), r.sink.seen(); dumps != 0 || len(seen.routes) != 0 {
		t.Errorf("%d dumps, and the routes %v", dumps, seen.routes)
	}
}

func TestAnswersFollowRoutesAndVPP(t *testing.T) {
	v := newVPPWithRoutes(t)
	v.absent = true
	r := startAsking(t, v)
	recursive, forgotten := netip.MustParseAddr("198.18.3.7"), netip.MustParseAddr("198.18.2.7")
	by := func(port plane.Port, gateway string) plane.Route {
		return plane.Route{
			Prefix: netip.MustParsePrefix("198.18.3.0/24"), Preference: staticPreference,
			NextHops: []plane.NextHop{{Port: port, Gateway: netip.MustParseAddr(gateway)}},
		}
	}
	r.WatchRoutes([]netip.Addr{recursive, forgotten}, nil)
	r.awaitAnswer(recursive, plane.Route{})
	r.WatchRoutes(nil, []netip.Addr{forgotten})
	v.with(func() { v.absent = false })
	r.awaitAnswer(recursive, by(up0, "198.51.100.8"))

	// Only the route to the gateway changes.
	v.with(func() {
		v.routes[netip.MustParsePrefix("198.18.2.0/25")] = []fib_types.FibPath{via(indexOf[lan0], "203.0.113.8", 0)}
	})
	r.awaitAnswer(recursive, by(lan0, "203.0.113.8"))
	v.disconnect()
	r.awaitAnswer(recursive, plane.Route{})
	if got := r.sink.seen().answerCount; got != 5 {
		t.Errorf("%d answers, want four changes of one address and one answer for the other", got)
	}
}

func TestLocalAddressesNeedNoTable(t *testing.T) {
	v := newVPP(t)
	v.addLink(6, "loop0", "198.18.6.1/32", "2001:db8:6::1/128")
	v.addLink(7, "customer", "198.18.7.1/24").table = 7
	v.addLink(8, "shut", "198.18.8.1/24").details.Flags = 0
	routedToSelf := netip.MustParseAddr("198.18.9.1")
	v.routes[hostPrefix(routedToSelf)] = []fib_types.FibPath{{SwIfIndex: noIndex, Type: fib_types.FIB_API_PATH_TYPE_LOCAL}}
	r := startAsking(t, v)
	r.WatchRoutes([]netip.Addr{routedToSelf}, nil)
	eventually(t, "local addresses",
		"[192.0.2.1 198.18.0.1 198.18.6.1 198.18.9.1 198.51.100.1 203.0.113.1 2001:db8:1::1 2001:db8:6::1 fe80::1 fe80::2]",
		func() string { return fmt.Sprint(r.sink.seen().host.Local) })
}

func TestLookupsAreBatchedAndPaced(t *testing.T) {
	v := newVPPWithRoutes(t)
	r := startAsking(t, v)
	r.awaitWaiting(up0, "")
	addresses := []netip.Addr{netip.MustParseAddr("2001:db8:99::1")}
	for len(addresses) < 6000 {
		addresses = append(addresses, addresses[len(addresses)-1].Next())
	}
	began := time.Now()
	r.WatchRoutes(addresses, nil)
	const repeats = 8000
	eventually(t, "repeated lookups", true, func() bool { return v.count("ip_route_lookup") >= len(addresses)+repeats })
	v.with(func() {
		if took := time.Since(began); v.mostLookups > lookupBatch || took < repeats*restPerLookup {
			t.Errorf("%d lookups at once, and %d repeated in %v", v.mostLookups, repeats, took)
		}
	})
}

func TestPollsStopVPPLittleHoweverManyTheInterfaces(t *testing.T) {
	v, all := newVPP(t), slices.Clone(configured)
	for port := plane.Port(100); port < 300; port++ {
		v.addLink(uint32(port), fmt.Sprint("vlan", port))
		all = append(all, plane.Interface{Port: port, Name: fmt.Sprint("vlan", port)})
	}
	r := startAsking(t, v)
	r.Configure(all)
	r.awaitWaiting(299, "")
	v.with(func() {
		clear(v.calls)
		v.links[200].table = 7
	})
	r.awaitPolls(len(all)/interfacesInTurn+2, all)
	r.awaitWaiting(200, "it is in VPP's table 7, and only table 0 is routed")
	v.with(func() {
		polls := v.calls["sw_interface_dump"] + 1 // one may have been under way
		if v.calls["sw_interface_get_table"] > 2*interfacesInTurn*polls || v.calls["lcp_itf_pair_get"] > 0 {
			t.Errorf("calls: %v", v.calls)
		}
	})
}
