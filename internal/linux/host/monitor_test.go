package host

import (
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// observer follows a Monitor as its user would, in a namespace with links a and b.
type observer struct {
	*testing.T
	monitor *Monitor
	answers chan []Answer
	routes  map[netip.Addr]Route
}

func observe(t *testing.T) *observer {
	t.Parallel()
	if _, err := exec.LookPath("ip"); err != nil {
		t.Skip("needs iproute2")
	}
	runtime.LockOSThread() // never unlocked, so the thread and its namespace end with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Skipf("needs a network namespace: %v", err)
	}
	o := &observer{T: t, answers: make(chan []Answer, 10_000), routes: map[netip.Addr]Route{}}
	o.ip("link add name a type veth peer name a-peer", "link add name b type veth peer name b-peer",
		"link set lo up", "link set dev a up", "link set dev b up", "link set dev a-peer up", "link set dev b-peer up",
		"address add 192.0.2.1/24 dev a", "address add 2001:db8:a::1/64 dev a nodad",
		"address add 198.51.100.1/24 dev b", "address add 2001:db8:b::1/64 dev b nodad")
	var err error
	if o.monitor, err = Open(slog.New(slog.DiscardHandler), func(answers []Answer) { o.answers <- answers }); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(o.monitor.Close)
	o.wantRoute("2001:db8:a::/64", "0/0 a")
	o.wantRoute("2001:db8:b::/64", "0/0 b")
	return o
}

func (o *observer) ip(commands ...string) {
	o.Helper()
	for _, command := range commands {
		if output, err := exec.Command("ip", strings.Fields(command)...).CombinedOutput(); err != nil {
			o.Fatalf("ip %s: %v: %s", command, err, output)
		}
	}
}

// repeat runs many commands in one process.
func (o *observer) repeat(count int, command func(i int) string) {
	o.Helper()
	var script strings.Builder
	for i := range count {
		fmt.Fprintln(&script, command(i))
	}
	batch := exec.Command("ip", "-batch", "-")
	batch.Stdin = strings.NewReader(script.String())
	if output, err := batch.CombinedOutput(); err != nil {
		o.Fatalf("%v: %s", err, output)
	}
}

// await looks again only when the monitor says that something changed.
func (o *observer) await(want string, describe func() string) {
	o.Helper()
	for timeout := time.After(20 * time.Second); describe() != want; {
		select {
		case <-o.monitor.Changed():
		case answers := <-o.answers:
			for _, answer := range answers {
				o.routes[answer.Address] = answer.Route
			}
		case <-timeout:
			o.Fatalf("got %q, want %q", describe(), want)
		}
	}
}

func (o *observer) link(match func(Link) bool) Link {
	links := o.monitor.Links()
	if i := slices.IndexFunc(links, match); i >= 0 {
		return links[i]
	}
	return Link{}
}

// wantRoute watches an address in the prefix. It names a route's prefix only if that is another.
func (o *observer) wantRoute(prefix, want string) {
	o.Helper()
	wanted := netip.MustParsePrefix(prefix)
	address := netip.MustParseAddr("198.19.9.9")
	if wanted.Addr().Is6() {
		address = netip.MustParseAddr("2001:db8:9::9")
	}
	if !wanted.Contains(address) {
		address = wanted.Addr().Next().Next().Next()
	}
	if _, watched := o.routes[address]; !watched {
		o.monitor.WatchRoutes([]netip.Addr{address}, nil)
	}
	o.await(want, func() string {
		route, answered := o.routes[address]
		if !answered {
			return "no answer"
		} else if !route.Prefix.IsValid() {
			return "none"
		}
		text := fmt.Sprintf("%d/%d", route.Preference, route.Metric)
		if route.Prefix != wanted {
			text = route.Prefix.String() + " " + text
		}
		for _, hop := range route.NextHops {
			text += " " + o.link(func(l Link) bool { return l.Index == hop.Index }).Name
			if hop.Gateway.IsValid() {
				text += "@" + hop.Gateway.String()
			}
		}
		return text
	})
}

func (o *observer) wantLink(name, want string, describe func(Link) string) {
	o.Helper()
	o.await(want, func() string { return describe(o.link(func(l Link) bool { return l.Name == name })) })
}

func TestRoutes(t *testing.T) {
	const v4, v6 = "203.0.113.0/24", "2001:db8:f::/48"
	const a4, b4, a6, b6 = " a@192.0.2.2", " b@198.51.100.2", " a@2001:db8:a::2", " b@2001:db8:b::2"
	spell := strings.NewReplacer("V4", v4, "V6", v6, "A4", "192.0.2.2", "B4", "198.51.100.2",
		"A6", "2001:db8:a::2", "B6", "2001:db8:b::2")
	type step struct{ commands, want string }
	for name, test := range map[string]struct {
		prefix string
		steps  []step
	}{
		"lowest metric": {v4, []step{
			{"route add V4 via A4 metric 20 proto ospf", "110/20" + a4},
			{"route add V4 via B4 metric 10", "1/10" + b4},
			{"route replace V4 via A4 metric 10", "1/10" + a4},
			{"route del V4 metric 10", "110/20" + a4},
			{"route del V4", "none"},
		}},
		"equal metrics keep the kernel's order": {v4, []step{
			{"route add V4 via A4", "1/0" + a4},
			{"route prepend V4 via B4", "1/0" + b4},
			{"route del V4 via B4", "1/0" + a4},
		}},
		"other tables": {v4, []step{
			{"route add V4 via A4 table 1000; route add V4 via A4 table 7; route add V4 via B4 metric 5", "1/5" + b4},
		}},
		"default":      {"0.0.0.0/0", []step{{"route add default via A4", "1/0" + a4}}},
		"IPv6 default": {"::/0", []step{{"route add default via A6", "1/1024" + a6}}},
		"blackhole": {v4, []step{
			{"route add V4 via A4 metric 9; route add blackhole V4", "none"},
			{"route del blackhole V4", "1/9" + a4},
		}},
		"replaced by another type": {v4, []step{
			{"route add V4 via A4", "1/0" + a4},
			{"route replace local V4 dev lo table main", "none"},
		}},
		"IPv4 multipath": {v4, []step{
			{"route add V4 nexthop via A4 nexthop via B4", "1/0" + a4 + b4},
			{"link set dev a down", "1/0" + b4},
			{"link set dev a up", "1/0" + a4 + b4},
		}},
		"silent return of a path with an address": {v4, []step{
			{"route add V4 nexthop via A4 nexthop via B4", "1/0" + a4 + b4},
			{"address del 192.0.2.1/24 dev a", "1/0" + b4},
			{"address add 192.0.2.1/24 dev a", "1/0" + a4 + b4},
		}},
		"IPv6 multipath": {v6, []step{
			{"route add V6 via A6", "1/1024" + a6},
			{"route append V6 via B6", "1/1024" + a6 + b6},
			{"route del V6 via A6", "1/1024" + b6},
			{"route replace V6 nexthop via A6 nexthop via B6", "1/1024" + a6 + b6},
			{"route del V6", "none"},
		}},
		"IPv4 by an IPv6 gateway": {v4, []step{
			{"route add V4 via inet6 fe80::2 dev a", "1/0 a@fe80::2"},
			{"route replace V4 nexthop via inet6 A6 nexthop via inet6 B6", "1/0" + a6 + b6},
		}},
		"silent removal with a link": {v4, []step{
			{"route add V4 via A4", "1/0" + a4},
			{"link set dev a down", "none"},
		}},
		"silent removal with an address": {v4, []step{
			{"route add V4 via A4; route add V4 via B4 metric 3", "1/0" + a4},
			{"address del 192.0.2.1/24 dev a", "1/3" + b4},
		}},
		"a longer prefix comes and goes": {v4, []step{
			{"route add V4 via A4", "1/0" + a4},
			{"route add 203.0.113.0/28 via B4", "203.0.113.0/28 1/0" + b4},
			{"route del 203.0.113.0/28", "1/0" + a4},
		}},
		"lost carrier leaves a shorter prefix": {v4, []step{
			{"route add V4 via A4; route add default via B4", "1/0" + a4},
			{"link set dev a-peer down", "0.0.0.0/0 1/0" + b4},
			{"route del default", "none"},
			{"link set dev a-peer up", "1/0" + a4},
		}},
		"lost carrier leaves a shorter IPv6 prefix": {v6, []step{
			{"route add V6 via A6; route add default via B6", "1/1024" + a6},
			{"link set dev a-peer down", "::/0 1/1024" + b6},
		}},
		"a rule leads elsewhere": {v4, []step{
			{"route add default via B4 table 7; rule add table 7; route add V4 via A4 metric 2", "1/2" + a4},
			{"route add V4 via B4 metric 3; link set dev a-peer down", "1/3" + b4},
			{"route add blackhole 203.0.113.0/25", "none"},
		}},
		"a rule leads elsewhere in IPv6": {v6, []step{
			{"route add default via B6 table 7; -6 rule add table 7; route add V6 via A6", "1/1024" + a6},
			{"route del V6", "none"},
		}},
		"one of the host's own addresses": {v4, []step{
			{"address add 203.0.113.3/24 dev b", "0/0 b"},
			{"address del 203.0.113.3/24 dev b; address add 203.0.113.3/32 dev lo", "none"},
		}},
		"lost carrier": {v6, []step{
			{"route add V6 via A6 metric 1; route add V6 via B6 metric 2", "1/1" + a6},
			{"link set dev a-peer down", "1/2" + b6},
			{"link set dev a-peer up", "1/1" + a6},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			o := observe(t)
			for _, step := range test.steps {
				o.ip(strings.Split(spell.Replace(step.commands), ";")...)
				o.wantRoute(test.prefix, step.want)
			}
		})
	}
}

func TestNexthopObjects(t *testing.T) {
	for _, compatible := range []string{"0", "1"} {
		t.Run("nexthop_compat_mode="+compatible, func(t *testing.T) {
			o := observe(t)
			if err := os.WriteFile("/proc/sys/net/ipv4/nexthop_compat_mode", []byte(compatible), 0); err != nil {
				t.Skipf("needs a writable /proc/sys: %v", err)
			}
			const prefix = "203.0.113.0/24"
			o.ip("nexthop add id 1 via 192.0.2.2 dev a", "nexthop add id 2 via fe80::2 dev b",
				"nexthop add id 3 group 1/2", "route add "+prefix+" nhid 3 proto bgp")
			o.wantRoute(prefix, "20/0 a@192.0.2.2 b@fe80::2")
			o.ip("nexthop replace id 1 via 192.0.2.3 dev a")
			o.wantRoute(prefix, "20/0 a@192.0.2.3 b@fe80::2")
			o.ip("link set dev b-peer down")
			o.wantRoute(prefix, "20/0 a@192.0.2.3")
			o.ip("nexthop del id 3")
			o.wantRoute(prefix, "none")
		})
	}
}

func TestOverrunLosesNoRoute(t *testing.T) {
	o := observe(t)
	for _, f := range o.monitor.followers {
		_ = f.raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 0) })
	}
	const count = 2000
	addresses := make([]netip.Addr, count)
	for i := range addresses {
		addresses[i] = netip.AddrFrom4([4]byte{198, 18, byte(i / 256), byte(i)})
	}
	o.monitor.WatchRoutes(addresses, nil)
	routed := func() string {
		found := maps.Clone(o.routes)
		maps.DeleteFunc(found, func(_ netip.Addr, route Route) bool { return route.Prefix.Bits() != 32 })
		return fmt.Sprint(len(found), " of ", len(o.routes)-2)
	}
	o.await(fmt.Sprint("0 of ", count), routed)
	func() {
		o.monitor.routes.mutex.Lock() // stalls the reader
		defer o.monitor.routes.mutex.Unlock()
		o.repeat(count, func(i int) string { return fmt.Sprintf("route add %s via 192.0.2.2", addresses[i]) })
	}()
	o.await(fmt.Sprint(count, " of ", count), routed)
}

// The cost of a route must not grow with the table, so no lookup may be a dump.
func TestNoTableIsRead(t *testing.T) {
	o := observe(t)
	o.ip("route add 203.0.113.0/24 via 192.0.2.2", "route add default via 198.51.100.2", "link set dev a-peer down")
	o.wantRoute("203.0.113.0/24", "0.0.0.0/0 1/0 b@198.51.100.2")
	f := o.finder(func(flags int, _ []byte) {
		if flags&unix.NLM_F_DUMP != 0 {
			t.Fatal("a table was read")
		}
	})
	for address, want := range map[string]int{"203.0.113.9": 0, "198.51.100.9": 24, "198.51.100.1": 24, "2001:db8:9::9": -1} {
		if route, err := f.find(netip.MustParseAddr(address)); err != nil || route.Prefix.Bits() != want {
			t.Errorf("%s takes %+v: %v", address, route, err)
		}
	}
}

// finder shows each message of an answer to a function first.
func (o *observer) finder(see func(flags int, message []byte)) finder {
	requests, err := newRequester()
	if err != nil {
		o.Fatal(err)
	}
	o.Cleanup(requests.close)
	return finder{links: o.monitor.Links(), ask: func(kind, flags int, body []byte, each func([]byte)) error {
		return requests.ask(kind, flags, body, func(message []byte) {
			see(flags, message)
			each(message)
		})
	}}
}

func TestIPv6DumpUnderChangeLosesNoRoute(t *testing.T) {
	o := observe(t)
	const count, deleted = 2000, 50
	prefix := func(i int) string { return fmt.Sprintf("2001:db8:f:%x::/64", i) }
	o.repeat(count, func(i int) string { return "route add " + prefix(i) + " dev a" })
	seen := 0
	f := o.finder(func(int, []byte) {
		if seen++; seen == 2*deleted {
			o.repeat(deleted, func(i int) string { return "route del " + prefix(i) })
			o.ip("route add " + prefix(count) + " dev a")
		}
	})
	var addresses []netip.Addr
	for i := deleted; i < count; i++ {
		addresses = append(addresses, netip.MustParsePrefix(prefix(i)).Addr().Next())
	}
	answers, err := f.scan(addresses, func() bool { return true })
	if missing := slices.IndexFunc(answers, func(a Answer) bool { return !a.Route.Prefix.IsValid() }); err != nil || missing >= 0 {
		t.Fatalf("route %d is missing: %v", missing, err)
	}
}

func TestLinks(t *testing.T) {
	o := observe(t)
	state := func(l Link) string { return fmt.Sprint(l.Index, l.Enabled, l.Running, l.MTU, l.MAC) }
	o.ip("link add name c index 50 address 02:00:00:00:00:01 type veth peer name c-peer")
	o.wantLink("c", "50 false false 1500 02:00:00:00:00:01", state)
	o.ip("link set dev c addrgenmode none", "link set dev c up mtu 9000 address 02:00:00:00:00:02")
	o.wantLink("c", "50 true false 9000 02:00:00:00:00:02", state)

	// Without a carrier, an address that needs duplicate detection stays tentative.
	o.ip("address add 2001:db8:c::9/64 dev c", "address add fe80::2/64 dev c nodad", "address add fe80::1/64 dev c nodad",
		"address add 169.254.0.1/16 dev c scope link", "address add 203.0.113.7/24 dev c", "address add 203.0.113.3/24 dev c")
	o.wantLink("c", "[203.0.113.7/24 203.0.113.3/24 169.254.0.1/16 fe80::2/64 fe80::1/64]",
		func(l Link) string { return fmt.Sprint(l.Addresses) })

	o.ip("link set dev c-peer up")
	o.wantLink("c", "50 true true 9000 02:00:00:00:00:02", state)
	o.ip("link del dev c")
	o.wantLink("c", "0 false false 0 ", state)
}

func TestStackedLinksKnowWhatCarriesThem(t *testing.T) {
	o := observe(t)
	o.ip("link add name switch up type bridge", "link add name top link switch up type macvlan", "link set dev a master switch", "link set dev b master switch")
	lowers := func(l Link) (names string) {
		for _, index := range l.Lowers {
			names += " " + o.link(func(lower Link) bool { return lower.Index == index }).Name
		}
		return names
	}
	o.wantLink("top", " switch a b", lowers)
	o.ip("link set dev a-peer down")
	o.wantLink("top", " switch b", lowers)
	for name, upper := range map[string]string{"a": "switch", "switch": "top", "top": "", "a-peer": ""} {
		o.wantLink(name, upper, func(l Link) string { return l.Upper })
	}
}
