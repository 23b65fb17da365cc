package interop

import (
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func frrLearnsRPFromOurBSR(t *testing.T, frr FRR, family plane.Family) {
	c := newChain()
	c.first.Set("candidate_bsr = [{address = \"%s\", interval = \"3s\"}]\ncandidate_rp = [{address = \"%[1]s\", interval = \"10s\"}]", c.first.Address(family))
	// A listener behind FRR alone, and one behind our router, which hears the Bootstraps from FRR.
	direct := c.Host("direct")
	c.LAN("lan1", c.middle, direct)
	l := newLab(t, frr, c.Topology, c.middle)
	l.StartRouters(c.first, c.last)
	frr.Start(l, c.middle, Config{Family: family})

	flows := c.source.ASMFlows(family, 4)
	l.Send(flows, gentle)
	expectOnce(l, l.Listen(direct, topology.AnySource(flows[:2])...), flows[:2], lab.SharedBy(c.middle))
	expectOnce(l, l.Listen(c.listener, topology.AnySource(flows[2:])...), flows[2:], lab.SharedBy(c.last))
}

// FRRAsBSR has our first and last hops learn from FRR's Bootstraps that FRR is the RP.
func FRRAsBSR(t *testing.T, frr FRR, family plane.Family) {
	c := newChain()
	l := newLab(t, frr, c.Topology, c.middle)
	l.StartRouters(c.first, c.last)
	frr.Start(l, c.middle, Config{Family: family, Candidate: true})

	flows := c.source.ASMFlows(family, 2)
	l.Send(flows, gentle)
	expectOnce(l, l.Listen(c.listener, topology.AnySource(flows)...), flows, lab.SharedBy(c.last))
}
