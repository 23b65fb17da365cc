package interop

import (
	"fmt"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// gentle is a rate that a guest forwards without loss on a busy machine.
var gentle = lab.Traffic{Rate: 5}

// watch sends source-specific and any-source flows, and listens to them.
func watch(l *lab.Lab, source, listener *topology.Node, count int) (*lab.Listener, []plane.Flow) {
	ssm, asm := source.SSMFlows(plane.IPv4, count), source.ASMFlows(plane.IPv4, count)
	listening := l.Listen(listener, slices.Concat(ssm, topology.AnySource(asm))...)
	flows := slices.Concat(ssm, asm)
	l.Send(flows, gentle)
	return listening, flows
}

// expectOnce waits for a split, and then for datagrams of every flow with none lost or doubled.
func expectOnce(l *lab.Lab, listener *lab.Listener, flows []plane.Flow, split lab.Split) {
	l.T.Helper()
	listener.AwaitSteady(flows, split)
	const datagrams = 15
	l.Until("a run of datagrams", func() bool {
		return !slices.ContainsFunc(flows, func(flow plane.Flow) bool { return listener.Stats(flow).Received < datagrams })
	})
	if total := listener.Total(flows); total.Lost > 0 || total.Duplicates > 0 {
		l.T.Errorf("once steady: %v", total)
	}
	if err := split(listener.Carriers(flows)); err != nil {
		l.T.Errorf("once steady: %v", err)
	}
}

func staticRP(rp *topology.Node) string {
	return fmt.Sprintf("ip pim rp %s 224.0.0.0/4", rp.Address(plane.IPv4))
}

// awaitNeighbor waits until a router has a neighbour on an interface, whose node need not be ours.
func awaitNeighbor(l *lab.Lab, router *topology.Node, neighbor *topology.Interface) {
	l.T.Helper()
	l.Router(router).AwaitOutput(neighbor.Address(plane.IPv4).String(), "show", "neighbors")
}

// awaitCount waits until a counter is above zero on some interface.
func awaitCount(l *lab.Lab, router *topology.Node, name string) {
	l.T.Helper()
	l.Until(router.Name+" to count "+name, func() bool {
		var counters []status.Counters
		l.Router(router).JSON(&counters, "show", "counters")
		return slices.ContainsFunc(counters, func(c status.Counters) bool { return c.Control[name] > 0 })
	})
}

func TestFRRAsRPAndFirstHopBehindThreeLastHops(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	l := newLab(t, f.Topology, f.Core)
	startFRR(l, f.Core, frr{global: staticRP(f.Core)}).AwaitLog("guest is routing")
	l.StartRouters(f.LastHops...)
	listener, flows := watch(l, f.Source, f.Listener, 6)
	expectOnce(l, listener, flows, lab.SharedBy(f.LastHops...))

	// FRR follows our Prunes and Joins through a hand-over.
	l.Router(f.LastHops[0]).Run("drain")
	listener.AwaitCarriers(flows, lab.SharedBy(f.LastHops[1:]...))
	if total := listener.Total(flows); total.Lost > 0 {
		t.Errorf("during a drain: %v", total)
	}
}

// chain is a source, three routers in a row, and a listener.
type chain struct {
	*topology.Topology
	source, first, middle, last, listener *topology.Node
}

func newChain() chain {
	t := topology.New()
	c := chain{t, t.Host("source"), t.Router("first"), t.Router("middle"), t.Router("last"), t.Host("listener")}
	t.Link("src0", c.source, c.first)
	t.Link("left0", c.first, c.middle)
	t.Link("right0", c.middle, c.last)
	t.LAN("lan0", c.last, c.listener)
	return c
}

func TestOursAsRPForFRRFirstAndLastHops(t *testing.T) {
	t.Parallel()
	c := newChain()
	c.SetRP(c.middle)
	l := newLab(t, c.Topology, c.first, c.last)
	l.StartRouters(c.middle)
	for _, guest := range []*lab.Process{startFRR(l, c.first, frr{global: staticRP(c.middle)}), startFRR(l, c.last, frr{global: staticRP(c.middle)})} {
		guest.AwaitLog("guest is routing")
	}
	listener, flows := watch(l, c.source, c.listener, 2)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
	awaitCount(l, c.middle, "pim_sent_register_stop")
}

func TestOursRegistersWithFRRAsRP(t *testing.T) {
	t.Parallel()
	c := newChain()
	c.SetRP(c.middle)
	l := newLab(t, c.Topology, c.middle)
	startFRR(l, c.middle, frr{global: staticRP(c.middle)}).AwaitLog("guest is routing")
	l.StartRouters(c.first, c.last)
	listener, flows := watch(l, c.source, c.listener, 2)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
	awaitCount(l, c.first, "pim_received_register_stop")
}

func TestFRRAsDRMeansNoBalancingAndNoDuplicates(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	ours, theirs := f.LastHops[:2], f.LastHops[2]
	l := newLab(t, f.Topology, theirs)
	l.StartRouters(f.Core, ours[0], ours[1])
	ssm, asm := f.Source.SSMFlows(plane.IPv4, 6), f.Source.ASMFlows(plane.IPv4, 6)
	l.Send(slices.Concat(ssm, asm), gentle)
	running := slices.Concat(ssm[:3], asm[:3])
	listener := l.Listen(f.Listener, slices.Concat(ssm[:3], topology.AnySource(asm[:3]))...)
	listener.AwaitSteady(running, lab.SharedBy(ours...))

	// FRR 8.4 may fail to take an any-source flow that it first sees on the LAN.
	// Its former owner then carries on, so nothing is lost either way.
	startFRR(l, theirs, frr{global: staticRP(f.Core)})
	listener.AwaitCarriers(ssm[:3], lab.SharedBy(theirs))
	listener.Await(running)
	if total := listener.Total(running); total.Lost > 0 {
		t.Errorf("as FRR took over: %v", total)
	}

	listener.Join(slices.Concat(ssm[3:], topology.AnySource(asm[3:]))...)
	expectOnce(l, listener, slices.Concat(ssm, asm[3:]), lab.SharedBy(theirs))
	listener.Await(asm[:3])
}

func TestWeBalanceWithoutFRRAsNonDRAndBFDComesUp(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	theirs, ours := f.LastHops[0], f.LastHops[1:]
	ours[1].Interface("lan0").Set(`bfd = {interval = "1s", multiplier = 10}`)
	l := newLab(t, f.Topology, theirs)
	l.StartRouters(f.Core, ours[0], ours[1])
	guest := startFRR(l, theirs, frr{global: staticRP(f.Core), interfaces: map[string]string{"lan0": " ip pim bfd"}})
	awaitNeighbor(l, ours[1], theirs.Interface("lan0"))
	listener, flows := watch(l, f.Source, f.Listener, 4)
	expectOnce(l, listener, flows, lab.SharedBy(ours...))

	l.Wait("BFD with bfdd", func() error {
		var sessions []status.Session
		l.Router(ours[1]).JSON(&sessions, "show", "bfd")
		for _, session := range sessions {
			if session.Peer == theirs.Interface("lan0").Address(plane.IPv4) && session.State == "up" {
				return nil
			}
		}
		return fmt.Errorf("the sessions are %+v", sessions)
	})
	guest.Kill()
	l.Router(ours[1]).AwaitLog("BFD failed")
}

// Two downstream routers join the same flows through different upstream routers
// on one LAN, of which one is FRR. The better route to the source wins.
func TestAssertWithFRR(t *testing.T) {
	t.Parallel()
	for _, winner := range []string{"ours", "frr"} {
		t.Run(winner+" wins", func(t *testing.T) {
			t.Parallel()
			network := topology.New()
			source, first := network.Host("source"), network.Router("first")
			ours, theirs := network.Router("ours"), network.Router("frr")
			network.Link("src0", source, first)
			network.Link("a0", first, ours)
			network.Link("b0", first, theirs)
			left, right, onlooker := network.Router("left"), network.Router("right"), network.Host("onlooker")
			network.LAN("transit0", ours, theirs, left, right, onlooker)
			near, far := network.Host("near"), network.Host("far")
			network.LAN("lan0", left, near)
			network.LAN("lan1", right, far)
			sourcePrefix := source.Interfaces[0].Prefix[plane.IPv4].Masked()
			for downstream, upstream := range map[*topology.Node]*topology.Node{left: ours, right: theirs} {
				downstream.Set(`route = [{prefix = "%s", via = "%s"}]`, sourcePrefix, upstream.Interface("transit0").Address(plane.IPv4))
			}
			// FRR takes a kernel route's preference from the top byte of its metric.
			if winner == "ours" {
				theirs.Interface("b0").Link.Cost, theirs.Interface("transit0").Link.Cost = 30<<24, 40<<24
			}

			l := newLab(t, network, theirs)
			l.StartRouters(first, ours, left, right)
			flows := source.SSMFlows(plane.IPv4, 1)
			transit, farOff := l.Listen(onlooker), l.Listen(far, flows...)
			l.Send(flows, gentle)
			// FRR asserts only once it has set the SPT bit, which it does when it next polls its counters.
			const awaitSPT = `(until vtysh -c 'show ip mroute' | grep -q ' ST '; do sleep 2; done; echo on the source tree) &`
			startFRR(l, theirs, frr{script: awaitSPT}).AwaitLog("on the source tree")
			nearby := l.Listen(near, flows...)
			awaitCount(l, right, "pim_received_assert")
			expectOnce(l, nearby, flows, lab.SharedBy(left))
			expectOnce(l, farOff, flows, lab.SharedBy(right))
			if err := lab.SharedBy(network.Node(winner))(transit.Carriers(flows)); err != nil {
				t.Errorf("on the transit LAN: %v\n%s", err, l.Router(ours).Run("show", "routes"))
			}
		})
	}
}

func TestFRRLearnsTheRPFromOurBSR(t *testing.T) {
	t.Parallel()
	c := newChain()
	c.first.Set("candidate_bsr = [{address = \"%s\", interval = \"3s\"}]\ncandidate_rp = [{address = \"%[1]s\", interval = \"10s\"}]", c.first.Address(plane.IPv4))
	// A listener behind FRR alone, and one behind our router, which hears the Bootstraps from FRR.
	direct := c.Host("direct")
	c.LAN("lan1", c.middle, direct)
	l := newLab(t, c.Topology, c.middle)
	l.StartRouters(c.first, c.last)
	startFRR(l, c.middle, frr{}).AwaitLog("guest is routing")

	flows := c.source.ASMFlows(plane.IPv4, 4)
	l.Send(flows, gentle)
	expectOnce(l, l.Listen(direct, topology.AnySource(flows[:2])...), flows[:2], lab.SharedBy(c.middle))
	expectOnce(l, l.Listen(c.listener, topology.AnySource(flows[2:])...), flows[2:], lab.SharedBy(c.last))
}

func TestPimdAsRPAndBSR(t *testing.T) {
	t.Parallel()
	c := newChain()
	l := newLab(t, c.Topology, c.middle)
	l.StartRouters(c.first, c.last)
	startPimd(t, l, c.middle, "bsr-candidate left0 priority 5\nrp-candidate left0 time 10 priority 20\ngroup-prefix 239.0.0.0/8")
	for _, ours := range []*topology.Node{c.first, c.last} {
		l.Router(ours).AwaitOutput("239.0.0.0/8", "show", "rp")
	}
	flows := c.source.ASMFlows(plane.IPv4, 2)
	listener := l.Listen(c.listener, topology.AnySource(flows)...)
	l.Send(flows, gentle)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
}
