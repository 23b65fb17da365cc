package basic

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// formula is RFC 8775 section 5.2, written apart from package drlb: the last 32
// bits of what is hashed, modulo the candidates, listed from the highest address down.
func formula(routers []*topology.Node, hashed func(plane.Flow) uint32) lab.Split {
	return lab.OwnedBy(func(flow plane.Flow) *topology.Node {
		return routers[len(routers)-1-int(hashed(flow)%uint32(len(routers)))]
	})
}

func last32(address netip.Addr) uint32 {
	bytes := address.As16()
	return binary.BigEndian.Uint32(bytes[12:])
}

func sourceAndGroup(flow plane.Flow) uint32 { return last32(flow.Source) ^ last32(flow.Group) }
func groupOnly(flow plane.Flow) uint32      { return last32(flow.Group) }

func TestEachFlowArrivesOnceFromTheRouterThatTheFormulaNames(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	f.Shared.Set(`last_member_query_interval = "200ms"`)
	l := lab.New(t, f.Topology)
	l.StartRouters()
	ssm, asm := ssmFlows(f.Source, 24), asmFlows(f.Source, 24)
	joins, all := slices.Concat(ssm, topology.AnySource(asm)), slices.Concat(ssm, asm)
	listener := l.Listen(f.Listener, joins...)
	l.Send(all, lab.Traffic{Rate: 20})
	listener.AwaitCarriers(ssm, formula(f.LastHops, sourceAndGroup))
	listener.AwaitSteady(asm, formula(f.LastHops, groupOnly))
	expectClean(t, listener, all)

	listener.Leave(joins...)
	listener.AwaitSilence(all, silence)
}

func TestThirdRouterTakesItsFlowsWithoutLoss(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	l := lab.New(t, f.Topology)
	l.StartRouters(f.Core, f.LastHops[0], f.LastHops[1])
	flows := ssmFlows(f.Source, 6)
	listener := l.Listen(f.Listener, flows...)
	l.Send(flows, lab.Traffic{Rate: 500})
	listener.AwaitSteady(flows, formula(f.LastHops[:2], sourceAndGroup))

	l.Start(f.LastHops[2])
	listener.AwaitCarriers(flows, formula(f.LastHops, sourceAndGroup))
	if total := listener.Total(flows); total.Lost > 0 {
		t.Errorf("%v", total)
	}
}

func TestFlowsHashedByRPFollowAChangeOfRP(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	f.Shared.Set(`drlb = {rp_mask = "255.255.255.255", rp_mask6 = "ffff:ffff:ffff::"}`)
	byRP := func(rp func(plane.Family) netip.Addr) lab.Split {
		return formula(f.LastHops, func(flow plane.Flow) uint32 {
			if flow.Group.Is4() {
				return last32(rp(plane.IPv4))
			}
			return binary.BigEndian.Uint32(rp(plane.IPv6).AsSlice()[2:])
		})
	}
	l := lab.New(t, f.Topology)
	l.StartRouters()
	flows := asmFlows(f.Source, 3)
	listener := l.Listen(f.Listener, topology.AnySource(flows)...)
	l.Send(flows, lab.Traffic{})
	listener.AwaitSteady(flows, byRP(f.Core.Address))
	before := listener.Carriers(flows)

	next := f.Core.Interface("src0")
	f.SetRouters(`rp = [{address = "%s"}, {address = "%s"}]`, next.Address(plane.IPv4), next.Address(plane.IPv6))
	for _, router := range f.Routers() {
		l.Router(router).Reload()
	}
	listener.AwaitCarriers(flows, byRP(next.Address))
	for _, flow := range flows {
		if stats := listener.Stats(flow); stats.Lost > 0 || stats.Carrier == before[flow] {
			t.Errorf("%v was carried by %s: %v", flow, before[flow], stats)
		}
	}
}
