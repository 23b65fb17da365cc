package basic

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// triangle has a source tree that differs from the shared tree:
//
//	source -- first --direct-- last -- listener
//	              \          /
//	         tunnel   rp    shared
type triangle struct {
	*topology.Topology
	first, rp, last, source, listener *topology.Node
}

func newTriangle() *triangle {
	n := &triangle{Topology: topology.New()}
	n.first, n.rp, n.last = n.Router("first"), n.Router("rp"), n.Router("last")
	n.source, n.listener = n.Host("source"), n.Host("listener")
	// A Listener on a router watches its first link.
	n.Link("shared", n.rp, n.last)
	n.Link("direct", n.first, n.last)
	n.Link("tunnel", n.first, n.rp)
	n.Link("src0", n.source, n.first)
	n.LAN("lan0", n.last, n.listener)
	return n
}

// listen returns once the RP has the listener's Joins.
func (n *triangle) listen(l *lab.Lab, flows []plane.Flow) *lab.Listener {
	l.T.Helper()
	listener := l.Listen(n.listener, topology.AnySource(flows)...)
	awaitRoutes(l, n.rp, "the shared trees", flows, func(route status.Route) bool {
		return slices.ContainsFunc(route.Outputs, func(output status.Output) bool { return output.Forwarding })
	})
	return listener
}

// awaitRoutes waits until each flow's group has a route that is accepted.
func awaitRoutes(l *lab.Lab, router *topology.Node, what string, flows []plane.Flow, accept func(status.Route) bool) {
	l.T.Helper()
	l.Wait(what, func() error {
		routes := drill.Show[status.Route](l, router, "routes")
		for _, flow := range flows {
			if !slices.ContainsFunc(routes, func(route status.Route) bool { return route.Group == flow.Group && accept(route) }) {
				return fmt.Errorf("%s has %+v", router, routes)
			}
		}
		return nil
	})
}

func registerStopped(route status.Route) bool { return route.Register == "stopped" }

func TestFirstPacketArrivesAndTheFlowSwitchesToItsSourceTree(t *testing.T) {
	t.Parallel()
	n := newTriangle()
	n.SetRP(n.rp)
	l := lab.New(t, n.Topology)
	l.StartRouters()
	flows := asmFlows(n.source, 2)
	listener, shared := n.listen(l, flows), l.Listen(n.last)
	l.Send(flows, lab.Traffic{})
	listener.Await(flows)
	for _, flow := range flows {
		if stats := listener.Stats(flow); stats.First.Sequence != 0 {
			t.Errorf("%v begins at packet %d", flow, stats.First.Sequence)
		}
	}
	awaitRoutes(l, n.first, "Register-Stop", flows, registerStopped)
	shared.AwaitSilence(flows, silence)
	listener.Reset()
	expectClean(t, listener, flows)
}

func TestFlowStaysOnTheSharedTreeIfTheSwitchIsOff(t *testing.T) {
	t.Parallel()
	n := newTriangle()
	n.SetRP(n.rp)
	n.last.Set(`pim.spt_switch = "never"`)
	n.first.Interface("direct").Set(`driver = "af_packet"`) // so that what it sends can be watched
	l := lab.New(t, n.Topology)
	l.StartRouters()
	flows := asmFlows(n.source, 2)
	listener, direct := n.listen(l, flows), l.Listen(n.first)
	l.Send(flows, lab.Traffic{})
	awaitRoutes(l, n.first, "Register-Stop", flows, registerStopped)
	listener.AwaitSteady(flows, nil)
	expectClean(t, listener, flows)
	if total := direct.Total(flows); len(total.Carriers) > 0 {
		t.Errorf("the direct link carries %v", total)
	}
}

func TestEmbeddedRPNeedsNoConfiguration(t *testing.T) {
	t.Parallel()
	n := newTriangle()
	l := lab.New(t, n.Topology)
	l.StartRouters()
	flows := n.source.Flows(netip.MustParseAddr(fmt.Sprintf("ff7e:%d40:2001:db8:ffff::1", n.rp.Number)), 2)
	listener := n.listen(l, flows)
	l.Send(flows, lab.Traffic{})
	listener.Await(flows)
}

func TestRPTakesRegistersOnlyFromAllowedRouters(t *testing.T) {
	t.Parallel()
	n := newTriangle()
	n.SetRP(n.rp)
	n.first.Set(`pim.register_sources = ["%s", "%s"]`, n.first.Loopback[0], n.first.Loopback[1])
	n.rp.Set(`pim.register_allow = ["%s", "%s"]`, n.last.Loopback[0], n.last.Loopback[1])
	l := lab.New(t, n.Topology)
	l.StartRouters()
	all := asmFlows(n.source, 2)
	refused, allowed, ssm := []plane.Flow{all[0], all[2]}, []plane.Flow{all[1], all[3]}, ssmFlows(n.source, 1)
	listener := n.listen(l, all)
	listener.Join(ssm...)
	l.Send(slices.Concat(refused, ssm), lab.Traffic{})
	expectNone(t, listener, refused, ssm)

	n.rp.Set(`pim.register_allow = ["%s", "%s"]`, n.first.Loopback[0], n.first.Loopback[1])
	l.Router(n.rp).Reload()
	l.Send(allowed, lab.Traffic{})
	listener.Await(allowed)
}

func TestAnycastRPsTellEachOtherOfSources(t *testing.T) {
	t.Parallel()
	n := newTriangle()
	shared := [2]string{"192.0.2.99", "2001:db8:ffff::99"}
	for _, router := range []*topology.Node{n.first, n.last} {
		router.Set(`
			rp = [{address = "%[1]s"}, {address = "%[2]s"}]
			anycast_rp = [{address = "%[1]s", peers = ["%[3]s", "%[4]s"]}, {address = "%[2]s", peers = ["%[5]s", "%[6]s"]}]`,
			shared[0], shared[1], n.first.Loopback[0], n.last.Loopback[0], n.first.Loopback[1], n.last.Loopback[1])
	}
	l := lab.New(t, n.Topology)
	for _, router := range []*topology.Node{n.first, n.last} {
		l.AddAddress(router, "lo", netip.MustParsePrefix(shared[0]+"/32"))
		l.AddAddress(router, "lo", netip.MustParsePrefix(shared[1]+"/128"))
	}
	l.StartRouters(n.first, n.last)
	flows := asmFlows(n.source, 2)
	listener := l.Listen(n.listener, topology.AnySource(flows)...)
	awaitRoutes(l, n.last, "the listener", flows, func(status.Route) bool { return true })
	l.Send(flows, lab.Traffic{})
	listener.AwaitSteady(flows, nil)
	expectClean(t, listener, flows)
}
