package pim

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

func asking(b *rig) { b.asks = true }

// answer leads each address to a gateway on the uplink, or with none to the LAN itself.
func (b *rig) answer(gateway netip.Addr, addresses ...netip.Addr) {
	hop := plane.NextHop{Port: uplink, Gateway: gateway}
	if !gateway.IsValid() {
		hop.Port = lan
	}
	var change plane.RouteChange
	for _, address := range addresses {
		route := plane.Route{Prefix: netip.PrefixFrom(address, 24).Masked(), NextHops: []plane.NextHop{hop}}
		change.Answers = append(change.Answers, plane.RouteAnswer{Address: address, Route: route})
	}
	b.UpdateRoutes(change)
	b.run(0)
}

func TestJoinWaitsForItsRouteAndFollowsIt(t *testing.T) {
	b := newRig(t, asking)
	b.hear(beside, hello())
	b.listen(ssmFlow)
	if _, installed := b.table[ssmFlow]; installed || !slices.Equal(b.watched, []netip.Addr{ssmFlow.Source}) {
		t.Fatalf("before the answer it watches %v and has %+v", b.watched, b.table)
	}
	for _, gateway := range []netip.Addr{upstream, beside} {
		b.answer(gateway, ssmFlow.Source)
		sent := take[*message.JoinPrune](b, uplink)
		if !slices.ContainsFunc(sent, func(m *message.JoinPrune) bool { return m.Upstream == gateway && len(m.Groups[0].Joins) == 1 }) {
			t.Errorf("no Join went to %v: %+v", gateway, sent)
		}
	}
}

// An entry releases the packets that the forwarding plane holds, so the first must be right.
func TestNewSourceGetsNoEntryBeforeItCanRegister(t *testing.T) {
	b := newRig(t, asking)
	flow := plane.Flow{Source: addr("203.0.113.77"), Group: asmFlow.Group}
	b.data(flow, lan)
	b.answer(netip.Addr{}, flow.Source)
	if entry, installed := b.table[flow]; installed {
		t.Fatalf("without the route to the RP it has %+v", entry)
	}
	b.answer(upstream, rp)
	if entry := b.table[flow]; entry.Input != lan || entry.RegisterMTU == 0 {
		t.Errorf("it has %+v", entry)
	}
}

func register(flow plane.Flow, text string) *message.Register {
	packet := frame.AppendPacket(nil, plane.Packet{Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 9, Payload: []byte(text)})
	return &message.Register{Source: flow.Source, Group: flow.Group, Packet: packet}
}

func asRP(b *rig) { b.config.RPs.Static = staticRP(self) }

func TestRegistersWaitForTheirRouteInOrder(t *testing.T) {
	b := newRig(t, asking, asRP)
	b.listen(starFlow)
	b.answer(netip.Addr{}, self)
	b.hearAt(upstream, self, register(asmFlow, "first"))
	b.hearAt(upstream, self, register(asmFlow, "second"))
	b.answer(upstream, asmFlow.Source)
	b.hearAt(upstream, self, register(asmFlow, "third"))
	if stops := take[*message.RegisterStop](b, uplink); len(stops) > 0 || !slices.Equal(b.decapsulated, []string{"first", "second", "third"}) {
		t.Errorf("it forwarded %q, and sent %d Register-Stops", b.decapsulated, len(stops))
	}
}

func TestNewRPLeavesTheTreeAloneUntilItsRouteIsKnown(t *testing.T) {
	b := newRig(t, asking)
	b.listen(starFlow)
	b.answer(upstream, rp)
	b.config.RPs.Static = staticRP(rp.Next())
	b.Configure(b.clock, b.config)
	b.run(0)
	b.answer(upstream, rp.Next())
	sent := take[*message.JoinPrune](b, uplink)
	if len(sent) != 2 || len(sent[1].Groups[0].Prunes) > 0 || sent[1].Groups[0].Joins[0].Address != rp.Next() {
		t.Errorf("it sent %+v", sent)
	}
}

func TestWhatWaitsAndWhatIsWatchedAreBounded(t *testing.T) {
	b := newRig(t, asking, asRP)
	b.listen(ssmFlow)
	for n, flow := 0, (plane.Flow{Source: addr("198.18.0.1"), Group: asmFlow.Group}); n < 2*idleQueries; n++ {
		b.hearAt(upstream, self, register(flow, string(make([]byte, 8000))))
		flow.Source = flow.Source.Next()
	}
	if dropped := b.count("pim_dropped_route_wait_limit"); dropped < idleQueries {
		t.Errorf("%d of %d Registers were dropped", dropped, 2*idleQueries)
	}
	b.answer(upstream, b.watched...)
	b.answer(upstream, upstream) // for the Register-Stops
	b.run(10 * b.config.KeepalivePeriod)
	if len(b.watched) != idleQueries+1 || !slices.Contains(b.watched, ssmFlow.Source) || b.queries.deferredBytes != 0 {
		t.Errorf("it watches %d addresses, and keeps %d bytes", len(b.watched), b.queries.deferredBytes)
	}
}
