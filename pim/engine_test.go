package pim

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/pim/rpset"
	"github.com/drlbrouter/drlbrouter/plane"
)

func staticRP(address netip.Addr) []rpset.Static { return []rpset.Static{{Address: address}} }

func (b *rig) expectJoinPrunes(port plane.Port, want ...*message.JoinPrune) {
	b.Helper()
	if got := take[*message.JoinPrune](b, port); !reflect.DeepEqual(got, want) {
		b.Errorf("sent %d Join/Prunes, want %d", len(got), len(want))
		for _, m := range slices.Concat(got, want) {
			b.Logf("%+v", m)
		}
	}
}

func TestJoinsAreRefreshedSuppressedAndPruned(t *testing.T) {
	b := newRig(t)
	b.hear(beside, hello())
	ours := joinPrune(upstream, ssmFlow.Group, sourceEntry, nil)
	b.flowing = true
	b.listen(ssmFlow)
	b.run(2 * time.Second)
	b.expectJoinPrunes(uplink, ours, ours)
	b.run(2 * time.Minute)
	b.expectJoinPrunes(uplink, ours, ours)

	for range 5 {
		b.hear(beside, ours)
		b.run(time.Minute)
	}
	b.expectJoinPrunes(uplink)

	prune := joinPrune(upstream, ssmFlow.Group, nil, sourceEntry)
	b.hear(beside, prune)
	b.run(defaultOverrideInterval + joinRepeat)
	b.expectJoinPrunes(uplink, ours, ours)

	b.SetInterest(b.clock, lan, ssmFlow, plane.NoInterest)
	b.run(0)
	if b.expectJoinPrunes(uplink, prune); len(b.table) > 0 || b.FlowCount() > 0 {
		t.Errorf("left behind: %v", b.table)
	}
}

func TestJoinsFollowTheNeighborAndTheRoute(t *testing.T) {
	b := newRig(t)
	b.listen(ssmFlow)
	b.hear(upstream, hello(restarted))
	ours := joinPrune(upstream, ssmFlow.Group, sourceEntry, nil)
	b.expectJoinPrunes(uplink, ours, ours)

	secondary := addr("192.0.2.99")
	b.UpdateRoutes(plane.RouteChange{Set: []plane.Route{{Prefix: prefix("198.51.100.0/25"), NextHops: []plane.NextHop{{Port: uplink, Gateway: secondary}}}}})
	b.run(0)
	b.hear(beside, hello(func(m *message.Hello) { m.Addresses = []netip.Addr{secondary} }))
	b.expectJoinPrunes(uplink, joinPrune(upstream, ssmFlow.Group, nil, sourceEntry), joinPrune(beside, ssmFlow.Group, sourceEntry, nil))
}

func TestEqualCostPathsSpreadOverLiveNeighbors(t *testing.T) {
	b := newRig(t, func(b *rig) {
		for _, via := range []netip.Addr{upstream, beside, addr("192.0.2.3")} {
			b.config.Routes = append(b.config.Routes, StaticRoute{Prefix: prefix("198.51.100.0/24"), Via: via})
		}
	})
	b.hear(beside, hello())
	b.listen(manyFlows(200)...)
	shares := map[netip.Addr]int{}
	for _, flow := range manyFlows(200) {
		shares[b.Flow(flow).ToSource.Neighbor]++
	}
	if shares[upstream] < 70 || shares[beside] < 70 || len(shares) != 2 {
		t.Errorf("the flows are shared as %v", shares)
	}
}

func TestManyJoinsAreSplitAtTheMTU(t *testing.T) {
	b := newRig(t)
	b.listen(manyFlows(5000)...)
	joined := 0
	for _, s := range b.sent {
		if m, ok := s.message.(*message.JoinPrune); ok {
			if joined += len(m.Groups); len(s.packet.Payload) > 1480 {
				t.Errorf("a message of %d bytes", len(s.packet.Payload))
			}
		}
	}
	if joined != 5000 || len(b.sent) > 80 {
		t.Errorf("%d joins in %d messages", joined, len(b.sent))
	}
}

func TestDownstreamJoinsArePrunedAfterTheOverrideIntervalOrExpire(t *testing.T) {
	b := newRig(t)
	join, prune := joinPrune(self, ssmFlow.Group, sourceEntry, nil), joinPrune(self, ssmFlow.Group, nil, sourceEntry)
	if b.hear(highPeer, join); b.serves(ssmFlow) || b.count("pim_dropped_not_neighbor") != 1 {
		t.Error("a stranger's Join counted")
	}
	b.hear(highPeer, hello())
	b.hear(highPeer, join)
	if b.hear(highPeer, prune); b.serves(ssmFlow) {
		t.Error("the only neighbour's Prune did not act at once")
	}

	b.hear(lowPeer, hello())
	b.hear(highPeer, join)
	b.hear(highPeer, prune)
	b.run(2 * time.Second)
	b.hear(lowPeer, join)
	if b.run(209 * time.Second); !b.serves(ssmFlow) {
		t.Error("the override was ignored")
	}
	if b.run(time.Second); b.serves(ssmFlow) {
		t.Error("the Join outlived its holdtime")
	}

	b.hear(highPeer, join)
	b.hear(highPeer, prune)
	if b.run(3 * time.Second); b.serves(ssmFlow) {
		t.Error("the Prune never took effect")
	}
	b.expectJoinPrunes(lan, prune)
}

func TestAnOnlyNeighborNeedNotNameItsUpstream(t *testing.T) {
	b := newRig(t)
	nobody := addr("0.0.0.0")
	b.hear(highPeer, hello())
	if b.hear(highPeer, joinPrune(nobody, ssmFlow.Group, sourceEntry, nil)); !b.serves(ssmFlow) {
		t.Error("the Join was ignored on a link of two routers")
	}
	b.hear(lowPeer, hello())
	if b.hear(highPeer, joinPrune(nobody, asmFlow.Group, sourceEntry, nil)); b.serves(asmFlow) {
		t.Error("the Join counted where it may be for another router")
	}
}

func TestLANPruneDelayCountsOnlyIfEveryNeighborHasIt(t *testing.T) {
	slow := func(m *message.Hello) {
		m.PruneDelay = &message.PruneDelay{PropagationDelay: time.Second, OverrideInterval: 6 * time.Second}
	}
	for window, other := range map[time.Duration]*message.Hello{7 * time.Second: hello(slow), 3 * time.Second: hello()} {
		b := newRig(t)
		b.hear(highPeer, hello(slow))
		b.hear(lowPeer, other)
		b.hear(highPeer, joinPrune(self, ssmFlow.Group, sourceEntry, nil))
		b.hear(highPeer, joinPrune(self, ssmFlow.Group, nil, sourceEntry))
		b.run(window - time.Millisecond)
		waited := b.serves(ssmFlow)
		if b.run(time.Millisecond); !waited || b.serves(ssmFlow) {
			t.Errorf("the Prune did not take effect after %v", window)
		}
	}
}

func TestSharedTreePrunes(t *testing.T) {
	b := newRig(t)
	b.hear(highPeer, hello())
	b.hear(highPeer, joinPrune(self, asmFlow.Group, starEntry, rptEntry))
	if !b.serves(starFlow) || b.serves(asmFlow) {
		t.Errorf("the table is %v", b.table)
	}
	b.expectJoinPrunes(uplink, joinPrune(upstream, asmFlow.Group, starEntry, rptEntry))
	b.hear(highPeer, joinPrune(self, asmFlow.Group, starEntry, nil))
	b.expectJoinPrunes(uplink, joinPrune(upstream, asmFlow.Group, starEntry, nil))

	b.hear(beside, hello())
	b.hear(beside, joinPrune(upstream, asmFlow.Group, starEntry, rptEntry))
	b.run(defaultOverrideInterval)
	b.expectJoinPrunes(uplink, joinPrune(upstream, asmFlow.Group, rptEntry, nil))

	other := plane.Flow{Group: addr("239.2.2.2")}
	b.hear(highPeer, joinPrune(self, other.Group, []message.Source{{Address: beside, Wildcard: true, RPT: true}}, nil))
	b.hear(highPeer, joinPrune(self, ssmFlow.Group, starEntry, nil))
	if b.serves(other) || b.serves(plane.Flow{Group: ssmFlow.Group}) {
		t.Error("a shared tree was joined to the wrong RP, or in the SSM range")
	}
}

func TestAssertsAreDecidedByTreePreferenceMetricAndAddress(t *testing.T) {
	for name, c := range map[string]struct {
		from   netip.Addr
		theirs message.Assert
		weWin  bool
	}{
		"shared tree":       {highPeer, message.Assert{RPT: true}, true},
		"better preference": {lowPeer, message.Assert{Preference: 109, Metric: 99}, false},
		"worse preference":  {highPeer, message.Assert{Preference: 111}, true},
		"better metric":     {lowPeer, message.Assert{Preference: 110, Metric: 19}, false},
		"worse metric":      {highPeer, message.Assert{Preference: 110, Metric: 21}, true},
		"higher address":    {highPeer, message.Assert{Preference: 110, Metric: 20}, false},
		"lower address":     {lowPeer, message.Assert{Preference: 110, Metric: 20}, true},
	} {
		b := newRig(t)
		b.hear(c.from, hello())
		b.hear(c.from, joinPrune(self, ssmFlow.Group, sourceEntry, nil))
		b.data(ssmFlow, uplink)
		c.theirs.Source, c.theirs.Group = ssmFlow.Source, ssmFlow.Group
		b.hear(c.from, &c.theirs)
		if answered := len(take[*message.Assert](b, lan)) == 1; b.serves(ssmFlow) != c.weWin || answered != c.weWin {
			t.Errorf("%s: forwarding %t, answered %t", name, b.serves(ssmFlow), answered)
		}
		if b.run(b.config.AssertTime); !b.serves(ssmFlow) {
			t.Errorf("%s: the lost Assert never expired", name)
		}
	}
}

func TestWhatEndsALostAssert(t *testing.T) {
	join := joinPrune(self, ssmFlow.Group, sourceEntry, nil)
	cancel := &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group, RPT: true, Preference: infinitePreference, Metric: infiniteCost}
	withPreference := func(preference uint32) *message.Assert {
		return &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group, Preference: preference}
	}
	for name, c := range map[string]struct {
		event func(*rig)
		ends  bool
	}{
		"the winner cancels":          {func(b *rig) { b.hear(highPeer, cancel) }, true},
		"another router cancels":      {func(b *rig) { b.hear(lowPeer, cancel) }, false},
		"the winner becomes inferior": {func(b *rig) { b.hear(highPeer, withPreference(120)) }, true},
		"the winner stays acceptable": {func(b *rig) { b.hear(highPeer, withPreference(100)) }, false},
		"the winner restarts":         {func(b *rig) { b.hear(highPeer, hello(restarted)) }, true},
		"the winner fails":            {func(b *rig) { b.NeighborFailed(b.clock, lan, highPeer) }, true},
		"a Join names us":             {func(b *rig) { b.hear(lowPeer, join) }, true},
		"our route becomes better": {func(b *rig) {
			b.config.Routes = []StaticRoute{{Prefix: prefix("198.51.100.0/24"), Via: upstream}}
			b.Configure(b.clock, b.config)
		}, true},
	} {
		b := newRig(t)
		b.hear(lowPeer, hello())
		b.hear(highPeer, hello())
		b.hear(lowPeer, join)
		b.data(ssmFlow, uplink)
		// A second output keeps the source tree, and so our own metric.
		b.SetInterest(b.clock, uplink, ssmFlow, plane.Include)
		if b.hear(highPeer, withPreference(50)); b.serves(ssmFlow) {
			t.Fatal("the Assert was not lost")
		}
		c.event(b)
		if b.run(0); b.serves(ssmFlow) != c.ends {
			t.Errorf("%s: forwarding is %t", name, !c.ends)
		}
	}
}

func TestAWinnerRefreshesItsAssertAndCancelsIt(t *testing.T) {
	b := newRig(t)
	b.hear(highPeer, hello())
	b.hear(highPeer, joinPrune(self, ssmFlow.Group, sourceEntry, nil))
	b.data(ssmFlow, uplink)
	b.data(ssmFlow, lan)
	b.run(b.config.AssertTime - assertOverrideInterval)
	b.hear(highPeer, joinPrune(self, ssmFlow.Group, nil, sourceEntry))
	ours := &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group, Preference: 110, Metric: 20}
	cancel := &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group, RPT: true, Preference: 0x7fffffff, Metric: 0xffffffff}
	if got := take[*message.Assert](b, lan); !reflect.DeepEqual(got, []*message.Assert{ours, ours, cancel}) {
		t.Errorf("sent %+v", got)
	}
}

func TestSharedTreeAssertWaitsForOurOwnFeed(t *testing.T) {
	b := newRig(t)
	b.hear(highPeer, hello())
	b.hear(highPeer, joinPrune(self, asmFlow.Group, starEntry, nil))
	if b.data(asmFlow, lan); len(take[*message.Assert](b, lan)) > 0 {
		t.Error("asserted before the shared tree delivered")
	}
	b.data(asmFlow, uplink)
	b.data(asmFlow, lan)
	want := message.Assert{Source: asmFlow.Source, Group: asmFlow.Group, RPT: true, Preference: 110, Metric: 20}
	if asserts := take[*message.Assert](b, lan); len(asserts) != 1 || *asserts[0] != want {
		t.Fatalf("sent %+v", asserts)
	}
	if b.hear(highPeer, &want); b.serves(starFlow) || b.serves(asmFlow) {
		t.Error("the loser forwards on")
	}
}

func TestJoinsGoToTheAssertWinner(t *testing.T) {
	b := newRig(t)
	b.flowing = true
	b.hear(beside, hello())
	b.listen(ssmFlow)
	b.sent = nil
	b.hear(beside, &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group})
	b.run(defaultOverrideInterval + joinRepeat)
	ours := joinPrune(beside, ssmFlow.Group, sourceEntry, nil)
	b.expectJoinPrunes(uplink, ours, ours)

	b.SetInterest(b.clock, lan, ssmFlow, plane.NoInterest)
	b.run(0)
	b.expectJoinPrunes(uplink, joinPrune(upstream, ssmFlow.Group, nil, sourceEntry), joinPrune(beside, ssmFlow.Group, nil, sourceEntry))
}

func datagram(flow plane.Flow, trafficClass uint8) []byte {
	return frame.AppendPacket(nil, plane.Packet{Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 9, TrafficClass: trafficClass})
}

func TestRegisterStateMachineAndKeepalive(t *testing.T) {
	b := newRig(t)
	local := plane.Flow{Source: addr("203.0.113.100"), Group: asmFlow.Group}
	b.data(local, lan)
	b.Register(b.clock, local, datagram(local, 0xba))
	b.run(0)
	if got := b.sent[len(b.sent)-1].packet; got.Destination != rp || got.Source != self || got.TrafficClass != 0xba || b.table[local].RegisterMTU != 1472 {
		t.Fatalf("sent %+v with %+v", got, b.table[local])
	}
	b.hearAt(rp, self, &message.RegisterStop{Source: addr("0.0.0.0"), Group: local.Group})
	b.sent = nil
	for _, want := range []RegisterState{RegisterPrune, RegisterJoinPending, RegisterJoin} {
		if state := b.Flow(local).Register; state != want || (b.table[local].RegisterMTU > 0) != (want == RegisterJoin) {
			t.Fatalf("the state is %v, want %v", state, want)
		}
		for waited := 0; waited < 90 && b.Flow(local).Register == want; waited++ {
			b.packets++
			b.run(time.Second)
		}
	}
	if probes := take[*message.Register](b, uplink); len(probes) != 1 || !probes[0].Null {
		t.Errorf("probed with %+v", probes)
	}
	if b.run(2 * b.config.KeepalivePeriod); len(b.table) > 0 {
		t.Errorf("a silent source still has %v", b.table)
	}
}

func TestRPDecapsulatesUntilTheSourceTreeDelivers(t *testing.T) {
	b := newRig(t, func(b *rig) {
		b.config.RPs.Static, b.config.RegisterAllow = staticRP(self), []netip.Prefix{prefix("198.51.100.0/24")}
	})
	b.hear(highPeer, hello())
	b.hear(highPeer, joinPrune(self, asmFlow.Group, []message.Source{{Address: self, Wildcard: true, RPT: true}}, nil))
	const capable, congested = 0x02, 0x03
	register := func(from netip.Addr) (forwarded []Decapsulated, stopped bool) {
		payload := message.Encode(&message.Register{Packet: datagram(asmFlow, capable)}, from, self)
		b.Receive(b.clock, plane.Packet{Port: uplink, Source: from, Destination: self, TrafficClass: congested, Payload: payload})
		actions := b.Advance(b.clock)
		b.record(actions)
		return actions.Decapsulated, len(take[*message.RegisterStop](b, uplink))+len(take[*message.RegisterStop](b, plane.NoPort)) > 0
	}
	if forwarded, stopped := register(beside); forwarded != nil || !stopped {
		t.Error("a router that may not register did")
	}
	want := []Decapsulated{{Packet: datagram(asmFlow, congested), Outputs: []plane.Port{lan}}}
	if forwarded, stopped := register(rp); !reflect.DeepEqual(forwarded, want) || stopped {
		t.Errorf("forwarded %v, want %v; stopped: %t", forwarded, want, stopped)
	}
	b.expectJoinPrunes(uplink, joinPrune(upstream, asmFlow.Group, sourceEntry, nil))
	b.data(asmFlow, uplink)
	if forwarded, stopped := register(rp); forwarded != nil || !stopped {
		t.Error("Registers go on beside the source tree")
	}
}

func TestANewRPIsProbedEarly(t *testing.T) {
	b := newRig(t)
	local, next := plane.Flow{Source: addr("203.0.113.100"), Group: asmFlow.Group}, addr("198.51.100.201")
	stop := &message.RegisterStop{Source: local.Source, Group: local.Group}
	b.data(local, lan)
	b.hearAt(rp, self, stop)
	b.config.RPs.Static = staticRP(next)
	b.Configure(b.clock, b.config)
	if b.run(0); b.Flow(local).Register != RegisterJoin {
		t.Fatalf("with a new RP the state is %v", b.Flow(local).Register)
	}
	for range 10 {
		b.hearAt(next, self, stop)
		b.run(time.Second)
	}
	if probes := take[*message.Register](b, uplink); len(probes) != 3 {
		t.Errorf("%d probes", len(probes))
	}
}

func TestAnycastRPCopiesRegistersFromADROnly(t *testing.T) {
	peer, dr := addr("198.51.100.9"), addr("198.51.100.2")
	b := newRig(t, func(b *rig) { b.config.Anycast = []AnycastRP{{Address: rp, Peers: []netip.Addr{self, peer}}} })
	b.SetLocalAddresses([]netip.Addr{self, rp})
	for name, c := range map[string]struct {
		from, to netip.Addr
		ttl      uint8
		null     bool
		copied   bool
	}{
		"data":            {dr, rp, 9, false, true},
		"a Null-Register": {dr, rp, 9, true, true},
		"a spent TTL":     {dr, rp, 1, false, false},
		"from a peer":     {peer, self, 9, false, false},
		"to our own name": {dr, self, 9, false, false},
	} {
		m := &message.Register{Null: c.null, Source: asmFlow.Source, Group: asmFlow.Group, Packet: datagram(asmFlow, 0)}
		b.sent = nil
		b.Receive(b.clock, plane.Packet{Port: uplink, Source: c.from, Destination: c.to, TTL: c.ttl, Payload: message.Encode(m, c.from, c.to)})
		b.run(0)
		copies := slices.DeleteFunc(b.sent, func(s sent) bool { return s.message.Type() != message.TypeRegister })
		if (len(copies) == 1) != c.copied {
			t.Errorf("%s: %d copies", name, len(copies))
		}
		for _, s := range copies {
			if s.packet.Source != self || s.packet.Destination != peer || s.packet.TTL != c.ttl-1 {
				t.Errorf("%s: sent %+v", name, s.packet)
			}
		}
	}
}

func TestLimitsRefuseNewStateAndKeepTheOld(t *testing.T) {
	b := newRig(t, func(b *rig) { b.config.MaxFlows, b.config.MaxNeighbors = 8, 1 })
	flows := manyFlows(20)
	for _, flow := range flows[10:] {
		b.data(flow, uplink)
	}
	b.listen(flows[:3]...)
	if !b.serves(flows[0]) || !b.serves(flows[1]) || b.serves(flows[2]) || b.count("pim_dropped_flow_limit") != 5 {
		t.Errorf("%d refused, and the table is %v", b.count("pim_dropped_flow_limit"), b.table)
	}
	if b.run(b.config.KeepalivePeriod); !b.serves(flows[2]) {
		t.Error("the refused listener was not served once there was room")
	}
	if b.hear(beside, hello()); b.count("pim_dropped_neighbor_limit") != 1 {
		t.Error("a neighbour past the limit was accepted")
	}
}

func TestMessagesMustComeFromTheLink(t *testing.T) {
	b := newRig(t, func(b *rig) { b.lan.Neighbors = []netip.Prefix{prefix("203.0.113.8/29")} })
	b.hearAt(highPeer, self, hello())
	b.hear(self, hello())
	b.hear(lowPeer, hello())
	b.Receive(b.clock, plane.Packet{Port: lan, Source: highPeer, Destination: message.AllRouters(self), Payload: []byte{0x20}})
	counts := []uint64{b.count("pim_dropped_wrong_address"), b.count("pim_dropped_neighbor_not_allowed"), b.count("pim_dropped_malformed")}
	if len(b.lanState().Neighbors) > 0 || !slices.Equal(counts, []uint64{2, 1, 1}) {
		t.Errorf("dropped %v, and have %v", counts, b.lanState().Neighbors)
	}
}

func TestSSMRangeIsConfigurable(t *testing.T) {
	b := newRig(t)
	formerSSM := plane.Flow{Group: ssmFlow.Group}
	b.listen(starFlow, formerSSM)
	b.config.SSMRanges = []netip.Prefix{prefix("239.0.0.0/8")}
	b.Configure(b.clock, b.config)
	if b.run(0); b.Flow(starFlow).Joined || !b.Flow(formerSSM).Joined || b.Flow(formerSSM).RP != rp {
		t.Errorf("the table is %v", b.table)
	}
}
