package interop

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func frrAsRPAndFirstHop(t *testing.T, frr FRR, family plane.Family) {
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	l := newLab(t, frr, f.Topology, f.Core)
	frr.Start(l, f.Core, Config{Family: family, RP: f.Core})
	l.StartRouters(f.LastHops...)
	listener, flows := watch(l, family, f.Source, f.Listener, 6)
	expectOnce(l, listener, flows, lab.SharedBy(f.LastHops...))

	// FRR follows our Prunes and Joins through a hand-over.
	l.Router(f.LastHops[0]).Run("drain")
	listener.AwaitCarriers(flows, lab.SharedBy(f.LastHops[1:]...))
	if total := listener.Total(flows); total.Lost > 0 {
		t.Errorf("during a drain: %v", total)
	}
}

func oursAsRP(t *testing.T, frr FRR, family plane.Family) {
	c := newChain()
	c.SetRP(c.middle)
	l := newLab(t, frr, c.Topology, c.first, c.last)
	l.StartRouters(c.middle)
	for _, theirs := range []*topology.Node{c.first, c.last} {
		frr.Start(l, theirs, Config{Family: family, RP: c.middle})
	}
	listener, flows := watch(l, family, c.source, c.listener, 2)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
	awaitCount(l, c.middle, "pim_sent_register_stop")
}

func oursRegistersWithFRR(t *testing.T, frr FRR, family plane.Family) {
	c := newChain()
	c.SetRP(c.middle)
	l := newLab(t, frr, c.Topology, c.middle)
	frr.Start(l, c.middle, Config{Family: family, RP: c.middle})
	l.StartRouters(c.first, c.last)
	listener, flows := watch(l, family, c.source, c.listener, 2)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
	awaitCount(l, c.first, "pim_received_register_stop")
}

// EmbeddedRP has FRR as the RP that IPv6 groups name, and as the last hop for others that name ours.
func EmbeddedRP(t *testing.T, frr FRR, family plane.Family) {
	c := newChain()
	direct := c.Host("direct")
	c.LAN("lan1", c.middle, direct)
	l := newLab(t, frr, c.Topology, c.middle)
	frr.Start(l, c.middle, Config{Family: family, EmbeddedRP: true})
	l.StartRouters(c.first, c.last)

	theirs, ours := c.source.Flows(groupEmbedding(c.middle), 2), c.source.Flows(groupEmbedding(c.last), 2)
	behindOurs, behindFRR := l.Listen(c.listener, topology.AnySource(theirs)...), l.Listen(direct, topology.AnySource(ours)...)
	l.Send(slices.Concat(theirs, ours), gentle)
	expectOnce(l, behindOurs, theirs, lab.SharedBy(c.last))
	expectOnce(l, behindFRR, ours, lab.SharedBy(c.middle))
}

// groupEmbedding returns a group whose RP is the router's loopback address, by RFC 3956.
func groupEmbedding(rp *topology.Node) netip.Addr {
	address := rp.Address(plane.IPv6).As16()
	group := [16]byte{0xff, 0x7e, address[15], 64, 15: 1}
	copy(group[4:12], address[:8])
	return netip.AddrFrom16(group)
}
