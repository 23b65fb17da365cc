package interop

import (
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// gentle is a rate that a guest forwards without loss on a busy machine.
var gentle = lab.Traffic{Rate: 5}

// watch sends source-specific and any-source flows, and listens to them.
func watch(l *lab.Lab, family plane.Family, source, listener *topology.Node, count int) (*lab.Listener, []plane.Flow) {
	ssm, asm := source.SSMFlows(family, count), source.ASMFlows(family, count)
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

// awaitNeighbor waits until a router has a neighbour on an interface, whose node need not be ours.
func awaitNeighbor(l *lab.Lab, family plane.Family, router *topology.Node, neighbor *topology.Interface) {
	l.T.Helper()
	l.Router(router).AwaitOutput(neighbor.NeighborAddress(family).String(), "show", "neighbors")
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
