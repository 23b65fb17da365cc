package topology

import (
	"net/netip"

	"github.com/drlbrouter/drlbrouter/plane"
)

var (
	firstSSM = [2]netip.Addr{netip.MustParseAddr("232.1.1.1"), netip.MustParseAddr("ff3e::8000:1")}
	firstASM = [2]netip.Addr{netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("ff1e::1:1")}
)

// SSMFlows returns the node's flows to consecutive groups from 232.1.1.1 or ff3e::8000:1.
func (n *Node) SSMFlows(family plane.Family, count int) []plane.Flow {
	return n.Flows(firstSSM[family], count)
}

// ASMFlows returns the node's flows to consecutive groups from 239.1.1.1 or ff1e::1:1.
func (n *Node) ASMFlows(family plane.Family, count int) []plane.Flow {
	return n.Flows(firstASM[family], count)
}

// Flows returns the node's flows to consecutive groups.
func (n *Node) Flows(group netip.Addr, count int) []plane.Flow {
	flows := make([]plane.Flow, count)
	for i := range flows {
		flows[i] = plane.Flow{Source: n.Address(plane.FamilyOf(group)), Group: group}
		group = group.Next()
	}
	return flows
}

// AnySource returns the (*,G) of each flow.
func AnySource(flows []plane.Flow) []plane.Flow {
	groups := make([]plane.Flow, len(flows))
	for i, flow := range flows {
		groups[i].Group = flow.Group
	}
	return groups
}
