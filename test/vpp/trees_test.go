package vpp_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// triangle has a source tree that passes the RP by:
//
//	source - first ----- last - listener
//	             \- rp -/
type triangle struct {
	*lab.Lab
	source, first, rp, last, listener *topology.Node
	vpp                               *vpplab.VPP
}

func newTriangle(t *testing.T, onVPP string) *triangle {
	skipWithoutVPP(t)
	n := topology.New()
	g := &triangle{source: n.Host("source"), first: n.Router("first"), rp: n.Router("rp"), last: n.Router("last"), listener: n.Host("listener")}
	n.Link("src0", g.source, g.first)
	n.Link("register", g.first, g.rp)
	n.Link("shared", g.rp, g.last)
	n.Link("direct", g.first, g.last)
	n.Link("lan0", g.last, g.listener)
	n.ShortTimers()
	n.SetRP(g.rp)
	g.Lab = lab.New(t, n, n.Node(onVPP))
	g.vpp = vpplab.Start(g.Lab, n.Node(onVPP), vpplab.Options{})
	g.vpp.ConfigureRouter()
	g.StartRouters()
	for _, node := range n.Routers() {
		for _, i := range node.Interfaces {
			g.awaitNeighbors(i)
		}
	}
	return g
}

func (g *triangle) awaitNeighbors(i *topology.Interface) {
	for _, peer := range i.Link.Interfaces {
		for _, family := range topology.Families {
			if peer != i && peer.Node.Router {
				g.Router(i.Node).AwaitOutput(peer.NeighborAddress(family).String(), "show", "neighbors")
			}
		}
	}
}

// awaitArrivalBy waits until data of each flow reaches the last hop by a link.
func (g *triangle) awaitArrivalBy(link string, flows []plane.Flow) {
	g.T.Helper()
	capture := g.Capture(g.last.Interface(link))
	for _, flow := range flows {
		g.Until(fmt.Sprint(flow, " on ", link), func() bool { return holds(capture.Frames(), flow) })
	}
}

// awaitPruned waits until the shared tree has carried none of the flows for a while.
func (g *triangle) awaitPruned(flows []plane.Flow) {
	g.T.Helper()
	capture := g.Capture(g.last.Interface("shared"))
	g.Until("the shared tree to be pruned", func() bool {
		seen := len(capture.Frames())
		g.Sleep(300 * time.Millisecond)
		return !slices.ContainsFunc(flows, func(flow plane.Flow) bool { return holds(capture.Frames()[seen:], flow) })
	})
}

// awaitNewFlows starts the nth SSM and ASM flow of each family, and waits for them to arrive.
func (g *triangle) awaitNewFlows(listener *lab.Listener, n int) {
	g.T.Helper()
	var flows []plane.Flow
	for _, family := range topology.Families {
		ssm, asm := g.source.SSMFlows(family, n+1)[n], g.source.ASMFlows(family, n+1)[n]
		listener.Join(ssm, plane.Flow{Group: asm.Group})
		flows = append(flows, ssm, asm)
	}
	g.Send(flows, lab.Traffic{Rate: 20})
	listener.Await(flows)
}

func holds(frames []lab.Frame, flow plane.Flow) bool {
	addresses := slices.Concat(flow.Source.AsSlice(), flow.Group.AsSlice())
	return slices.ContainsFunc(frames, func(f lab.Frame) bool { return bytes.Contains(f.Data, addresses) })
}

func (g *triangle) routes(node *topology.Node) map[plane.Flow]status.Route {
	var listed []status.Route
	g.Router(node).JSON(&listed, "show", "routes")
	routes := map[plane.Flow]status.Route{}
	for _, route := range listed {
		routes[plane.Flow{Source: route.Source, Group: route.Group}] = route
	}
	return routes
}

// VPP's counters keep a source alive at the first hop, though nobody listens, and only while it sends.
func TestKeepaliveFollowsVPPsCounters(t *testing.T) {
	g := newTriangle(t, "first")
	g.first.Set(`pim = {keepalive_period = "1s"}`)
	g.Router(g.first).Reload()
	flows := slices.Concat(g.source.ASMFlows(plane.IPv4, 1), g.source.ASMFlows(plane.IPv6, 1))
	stream := g.Send(flows, lab.Traffic{Rate: 100, Size: 100})
	// A flow that expired and was learnt again would count from zero.
	g.Until("four keepalive periods' packets in one count", func() bool {
		routes := g.routes(g.first)
		return routes[flows[0]].Packets > 400 && routes[flows[1]].Packets > 400
	})
	if route := g.routes(g.first)[flows[0]]; route.Bytes != route.Packets*128 || route.Register == "registering" {
		t.Errorf("got %+v", route)
	}
	stream.Stop()
	g.Until("the entries to go", func() bool { return !strings.Contains(g.vpp.Entries(), g.source.Address(plane.IPv4).String()) })
}

func TestServesAndRecoversAtEachPlaceInTheTree(t *testing.T) {
	for _, place := range []string{"first", "rp", "last"} {
		t.Run(place, func(t *testing.T) {
			g := newTriangle(t, place)
			asm := slices.Concat(g.source.ASMFlows(plane.IPv4, 2), g.source.ASMFlows(plane.IPv6, 2))
			ssm := slices.Concat(g.source.SSMFlows(plane.IPv4, 2), g.source.SSMFlows(plane.IPv6, 2))
			flows := slices.Concat(asm, ssm)
			listener := g.Listen(g.listener, slices.Concat(topology.AnySource(asm), ssm)...)
			for _, flow := range asm {
				g.Router(g.rp).AwaitOutput(flow.Group.String(), "show", "routes")
			}

			// A lone first packet can come only by Register and the shared tree.
			g.Send(asm, lab.Traffic{Count: 1, Size: 1000}).Wait()
			for _, flow := range asm {
				g.Until(fmt.Sprint("the first packet of ", flow), func() bool { return listener.Stats(flow).Received == 1 })
			}
			g.Send(flows, lab.Traffic{Rate: 100, Size: 1000})
			listener.Await(flows)
			g.awaitArrivalBy("direct", flows)
			g.awaitPruned(asm)
			listener.AwaitSteady(flows, nil)

			// No other router can stand in for this one.
			node := g.Topology.Node(place)
			g.Router(node).Kill()
			listener.Await(flows)
			g.Start(node)
			g.awaitNewFlows(listener, 2)
			listener.Await(flows)
			t.Logf("router killed and restarted: %v", listener.Total(flows))
			if total := listener.Total(flows); total.Lost != 0 {
				t.Errorf("%d datagrams were lost though VPP ran", total.Lost)
			}

			listener.Reset()
			g.vpp.Kill()
			g.Router(node).AwaitOutput("waiting for VPP", "show", "interfaces")
			g.vpp.Run()
			listener.Await(flows)
			t.Logf("VPP killed and restarted: %v", listener.Total(flows))
			g.awaitNewFlows(listener, 3)
		})
	}
}

func TestRouteChangeInVPPMovesTheTree(t *testing.T) {
	g := newTriangle(t, "last")
	flows := slices.Concat(g.source.SSMFlows(plane.IPv4, 1), g.source.SSMFlows(plane.IPv6, 1))
	listener := g.Listen(g.listener, flows...)
	g.Send(flows, lab.Traffic{})
	listener.Await(flows)
	for _, flow := range flows {
		gateway := g.rp.Interface("shared").Address(plane.FamilyOf(flow.Source))
		g.vpp.Exec(fmt.Sprintf("ip route add %s/%d via %s host-shared", flow.Source, flow.Source.BitLen(), gateway))
	}
	g.awaitArrivalBy("shared", flows)
	g.Unplug(g.first.Interface("direct"))
	listener.Await(flows)
}
