package vpp_test

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

// line has two ways to a last hop on VPP, of which the routes take up0:
//
//	source - first = last - listener
type line struct {
	*lab.Lab
	source, first, last, listener *topology.Node
	vpp                           *vpplab.VPP
	flows                         []plane.Flow
}

func newLine(t *testing.T, options vpplab.Options) *line {
	skipWithoutVPP(t)
	n := topology.New()
	l := &line{source: n.Host("source"), first: n.Router("first"), last: n.Router("last"), listener: n.Host("listener")}
	n.Link("src0", l.source, l.first)
	n.Link("up0", l.first, l.last)
	n.Link("up1", l.first, l.last).Cost = 100
	n.Link("lan0", l.last, l.listener)
	l.last.Set(`http = "127.0.0.1:9775"`)
	l.flows = slices.Concat(l.source.SSMFlows(plane.IPv4, 1), l.source.SSMFlows(plane.IPv6, 1))
	l.Lab = lab.New(t, n, l.last)
	l.vpp = vpplab.Start(l.Lab, l.last, options)
	l.vpp.ConfigureRouter()
	return l
}

func (l *line) deliver() *lab.Listener {
	l.StartRouters()
	listener := l.Listen(l.listener, l.flows...)
	l.Send(l.flows, lab.Traffic{})
	listener.Await(l.flows)
	return listener
}

// number returns what a pattern's one group matches, or zero.
func number(text, pattern string) int {
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		return 0
	}
	value, _ := strconv.ParseFloat(match[1], 64) // the patterns match only numbers
	return int(value)
}

func (l *line) metric(series string) int {
	l.T.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: l.Namespace(l.last).DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:9775/metrics")
	l.Must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	l.Must(err)
	return number(string(text), `(?m)^drlbrouter_`+regexp.QuoteMeta(series)+` (\S+)`)
}

func TestRoutesAreLookedUpAndNeverListed(t *testing.T) {
	l := newLine(t, vpplab.Options{Startup: "api-trace { on }"})
	listener := l.deliver()

	// The better path is recursive, by a gateway that is itself behind up1's neighbour.
	capture := l.Capture(l.last.Interface("up1"))
	for family, gateway := range map[plane.Family]string{plane.IPv4: "203.0.113.9", plane.IPv6: "2001:db8:ffff::9"} {
		source := l.flows[family].Source
		l.vpp.Exec(
			fmt.Sprintf("ip route add %s/%d via %s host-up1", gateway, source.BitLen()-8, l.first.Interface("up1").Address(family)),
			fmt.Sprintf("ip route add %s/%d via %s host-up0 preference 9 via %s preference 3", source, source.BitLen(), l.first.Interface("up0").Address(family), gateway))
	}
	for _, flow := range l.flows {
		l.Until(fmt.Sprint(flow, " on up1"), func() bool { return holds(capture.Frames(), flow) })
	}
	listener.Await(l.flows)
	l.vpp.Exec("set interface state host-up1 down")
	listener.Await(l.flows)

	if calls := l.vpp.CLI("api trace dump"); strings.Contains(calls, "ip_route_dump") || !strings.Contains(calls, "ip_route_lookup") {
		t.Errorf("%d dumps and %d lookups", strings.Count(calls, "ip_route_dump"), strings.Count(calls, "ip_route_lookup"))
	}
}

func TestBurstOfJoinsIsNotLost(t *testing.T) {
	for name, privileged := range map[string]bool{"root": true, "prepared": false} {
		t.Run(name, func(t *testing.T) {
			lab.NeedRealRoot(t)
			lab.Need(t, "setpriv")
			l := newLine(t, vpplab.Options{})
			var wrapper []string
			if !privileged {
				wrapper = []string{"setpriv", "--bounding-set=-all"}
				l.Must(vppCommand(l.Lab, l.vpp, "prepare"))
			}
			l.sendJoins(l.Start(l.last, wrapper...))
		})
	}
}

func (l *line) sendJoins(router *lab.Router) {
	const burst, groupsInOne = 200, 73
	const lost = `dropped_packets_total{interface="",reason="punt_socket_full"}`
	from, forger := l.listener.Interface("lan0").Address(plane.IPv4), l.Forger(l.listener.Interface("lan0"))
	send := func(m message.Message) {
		to := message.AllRouters(from)
		forger.Send(plane.Packet{Source: from, Destination: to, Protocol: plane.PIM, TTL: 1, Payload: message.Encode(m, from, to)})
	}
	l.Until("the neighbour", func() bool {
		send(&message.Hello{})
		return strings.Contains(router.Run("show", "neighbors"), from.String())
	})
	var joins []*message.JoinPrune
	for flows := range slices.Chunk(l.source.SSMFlows(plane.IPv4, 2*burst*groupsInOne), groupsInOne) {
		m := &message.JoinPrune{Upstream: l.last.Interface("lan0").Address(plane.IPv4), Holdtime: time.Hour}
		for _, flow := range flows {
			m.Groups = append(m.Groups, message.GroupSet{
				Group: message.Group{Prefix: netip.PrefixFrom(flow.Group, 32)}, Joins: []message.Source{{Address: flow.Source}},
			})
		}
		joins = append(joins, m)
	}
	sendBurst := func(joins []*message.JoinPrune) {
		for _, m := range joins {
			send(m)
		}
	}
	awaitFlows := func(want int) {
		l.Wait("every Join", func() error {
			if got := l.metric("flows"); got != want {
				return fmt.Errorf("%d flows of %d, and %d packets counted as lost", got, want, l.metric(lost))
			}
			return nil
		})
	}
	inVPP := func(counter string) int {
		return number(l.vpp.CLI("show errors"), `(?m)(\d+) +ip4-udp-punt-socket +`+counter+` +error *$`)
	}
	sendBurst(joins[:burst])
	awaitFlows(burst * groupsInOne)

	// A router that gets no core for a while is the worst case.
	router.Signal(syscall.SIGSTOP)
	before := inVPP("Socket TX")
	sendBurst(joins[burst:])
	l.Until("VPP to punt the burst", func() bool { return inVPP("Socket TX")+inVPP("Socket TX error") >= before+burst })
	router.Signal(syscall.SIGCONT)
	awaitFlows(2 * burst * groupsInOne)

	router.Signal(syscall.SIGSTOP)
	l.Until("the buffer to overflow", func() bool {
		sendBurst(joins)
		return inVPP("Socket TX error") > 0
	})
	router.Signal(syscall.SIGCONT)
	l.Until("the router to count what VPP did", func() bool { return l.metric(lost) == inVPP("Socket TX error") })
	router.AwaitOutput("punt_socket_full", "show", "counters")
	router.AwaitLog("VPP dropped packets at its punt socket")
}

func TestUnnumberedInterfaces(t *testing.T) {
	l := newLine(t, vpplab.Options{})
	loopback := l.last.Loopback[plane.IPv4]
	for _, name := range []string{"up0", "lan0"} {
		i := l.last.Interface(name)
		peer := i.Link.Interfaces[slices.IndexFunc(i.Link.Interfaces, func(other *topology.Interface) bool { return other != i })]
		l.vpp.Exec("set interface ip address del host-"+name+" all", "set interface unnumbered host-"+name+" use loop0", "enable ip6 interface host-"+name)
		for _, family := range topology.Families {
			address := peer.Address(family)
			l.vpp.Exec(fmt.Sprintf("ip route add %s/%d via %[1]s host-%[3]s", address, address.BitLen(), name))
		}
	}
	l.Exec(l.first, "ip", "route", "replace", loopback.String(), "dev", "up0")
	l.deliver()
	l.Router(l.first).AwaitOutput(loopback.String(), "show", "neighbors")
}

func TestFlowsCostTwoCallsAndTheLeakIsWarnedOf(t *testing.T) {
	const heapMiB, count = 80, 2000
	l := newLine(t, vpplab.Options{HeapSize: fmt.Sprint(heapMiB, "M"), Startup: "statseg { update-interval 0.1 }"})
	l.last.Interface("lan0").Set("fast_leave = true")
	listener, router := l.deliver(), l.Router(l.last)
	if size, used := l.metric("vpp_heap_size_bytes"), l.metric("vpp_heap_used_bytes"); size>>20 < heapMiB-2 || size>>20 > heapMiB || used == 0 {
		t.Fatalf("%d bytes of %d are used", used, size)
	}

	flows, forger := l.source.SSMFlows(plane.IPv4, count+1)[1:], l.Forger(l.listener.Interface("lan0"))
	inVPP := func() int { return number(l.vpp.CLI("show ip mfib table 0 summary"), `(?m)^ +64 +(\d+)`) - 1 }
	calls, rounds := l.metric("vpp_mroute_calls_total"), 0
	for ; !strings.Contains(router.Run("show", "interfaces"), "heap is running out"); rounds++ {
		if rounds == 100 {
			t.Fatal("no warning; if VPP no longer leaks, the manual should say so")
		}
		forger.Report(gmp.Allow, flows...)
		l.Until("the entries", func() bool { return inVPP() == count })
		forger.Report(gmp.Block, flows...)
		l.Until("the entries to go", func() bool { return inVPP() == 0 })
	}
	// The flows that stay may only just have seen their first packet.
	if calls = l.metric("vpp_mroute_calls_total") - calls; calls > 2*count*rounds+len(l.flows) {
		t.Errorf("%d calls for %d flows", calls, count*rounds)
	}
	router.AwaitLog("used_percent=")
	listener.Await(l.flows)
}

func TestFileWithTooManyInterfacesStillRuns(t *testing.T) {
	l := newLine(t, vpplab.Options{})
	listener, router := l.deliver(), l.Router(l.last)
	file, err := os.OpenFile(router.ConfigPath, os.O_APPEND|os.O_WRONLY, 0)
	l.Must(err)
	defer file.Close()
	var commands []string
	vlans := plane.MaxVPPInterfaces + 1 - len(l.last.Interfaces)
	for vlan := 1; vlan <= vlans; vlan++ {
		name := fmt.Sprint("host-up1.", vlan)
		commands = append(commands, fmt.Sprint("create sub-interfaces host-up1 ", vlan), "set interface state "+name+" up", "set interface unnumbered "+name+" use loop0")
		_, err = fmt.Fprintf(file, "[[interface]]\nname = %q\ndriver = \"vpp\"\n", name)
		l.Must(err)
	}
	l.vpp.Exec(commands...)
	router.Run("reload")
	router.AwaitOutput(fmt.Sprintf("host-up1.%d: only the first 240 interfaces", vlans), "show", "interfaces")
	if table := router.Run("show", "interfaces"); strings.Count(table, l.last.Loopback[plane.IPv4].String()) != vlans-1 {
		t.Errorf("not all the others are in use:\n%s", table)
	}
	listener.Await(l.flows)
}
