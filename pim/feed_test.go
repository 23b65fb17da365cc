package pim

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

// newTransit has a Join on the LAN, and the flow's first packet has just come.
func newTransit(t *testing.T, adjust ...func(*rig)) *rig {
	b := newRig(t, adjust...)
	b.hear(lowPeer, hello())
	b.hear(lowPeer, joinPrune(self, ssmFlow.Group, sourceEntry, nil))
	b.data(ssmFlow, uplink)
	b.sent = nil
	return b
}

func ssmAssert(preference, metric uint32) *message.Assert {
	return &message.Assert{Source: ssmFlow.Source, Group: ssmFlow.Group, Preference: preference, Metric: metric}
}

func (b *rig) expectAsserts(after string, want ...*message.Assert) {
	b.Helper()
	if diff := cmp.Diff(want, take[*message.Assert](b, lan), cmpopts.EquateComparable(netip.Addr{})); diff != "" {
		b.Errorf("after %s (-want +got):\n%s", after, diff)
	}
}

func TestARouterAssertsOnlyForAFlowThatReachesItNow(t *testing.T) {
	cancel := ssmAssert(infinitePreference, infiniteCost)
	cancel.RPT = true
	b := newTransit(t)
	b.run(time.Second)
	b.data(ssmFlow, lan)
	b.hear(lowPeer, ssmAssert(200, 0))
	b.run(time.Minute)
	b.expectAsserts("a contest over a flow that has stopped")
	b.data(ssmFlow, uplink)
	b.expectAsserts("its next packet", ssmAssert(110, 20))

	b.run(time.Minute)
	b.hear(lowPeer, ssmAssert(200, 0))
	b.run(feedWait + cancelRepeat)
	b.expectAsserts("a contest that the winner cannot answer", cancel, cancel)
}

func TestARouterNeverAssertsThatItIsAsNearAsItsFeeder(t *testing.T) {
	b := newTransit(t)
	b.hear(beside, hello())
	b.hear(beside, ssmAssert(110, 19))
	b.expectAsserts("a nearer winner upstream")
	b.hear(beside, ssmAssert(110, 20))
	b.expectAsserts("a winner with our own metric", ssmAssert(110, 21))
	b.hear(upstream, ssmAssert(120, 5))
	b.run(metricSpacing)
	b.expectAsserts("our next hop's losing Assert", ssmAssert(120, 6))
}

func TestAFloorThatKeepsRisingSoonPassesAnyPreference(t *testing.T) {
	b := newTransit(t)
	b.hear(beside, hello())
	for step := range uint32(recessionsOfALoop) {
		b.hear(beside, ssmAssert(110, 20+2*step))
		b.run(metricSpacing)
		b.expectAsserts("a winner that recedes", ssmAssert(110, 21+2*step))
	}
	b.hear(beside, ssmAssert(110, 29))
	b.expectAsserts("one that goes on receding", ssmAssert(220, 60))

	// That Assert may be lost, and then nothing else would end a loop.
	cancel := ssmAssert(infinitePreference, infiniteCost)
	cancel.RPT = true
	b.run(2*feedWait + cancelRepeat)
	b.expectAsserts("the packets have stopped", cancel, cancel)
}

func TestAssertMetricsCanBeConfigured(t *testing.T) {
	b := newTransit(t, func(b *rig) { b.lan.AssertPreference = new(uint32(5)) })
	b.data(ssmFlow, lan)
	b.expectAsserts("another's copy", ssmAssert(5, 20))
}

func TestAFormerGDRThatHoldsAJoinKeepsItsMetric(t *testing.T) {
	b := newTransit(t)
	b.listen(ssmFlow)
	b.hear(highPeer, hello(capable, listing(highPeer)))
	b.data(ssmFlow, lan)
	b.expectAsserts("its successor's copy", ssmAssert(110, 20))
}

func TestATriggeredJoinIsRepeatedWithBackOffWhileNoDataComes(t *testing.T) {
	b := newRig(t)
	start := b.clock
	b.listen(ssmFlow)
	b.run(30 * time.Second)
	var times []time.Duration
	for _, s := range b.sent {
		if s.message.Type() == message.TypeJoinPrune {
			times = append(times, s.at.Sub(start)/time.Millisecond)
		}
	}
	if want := []time.Duration{0, 400, 1200, 2800, 6000, 12400, 25200}; !slices.Equal(times, want) {
		t.Errorf("Joins at %d ms, want %d", times, want)
	}
}

func TestOnlyTheRPStopsRegisters(t *testing.T) {
	b := newRig(t)
	local := plane.Flow{Source: addr("203.0.113.100"), Group: asmFlow.Group}
	b.data(local, lan)
	b.hearAt(beside, self, &message.RegisterStop{Source: local.Source, Group: local.Group})
	if state := b.Flow(local).Register; state != RegisterJoin || b.count("pim_dropped_wrong_rp") != 1 {
		t.Errorf("after a stranger's Register-Stop it is %v", state)
	}
}

func TestTheOldListHoldsOnlyForSeconds(t *testing.T) {
	b := newRig(t)
	b.hear(lowPeer, hello(capable))
	b.hear(highPeer, hello(capable))
	if b.run(interimTime - 1); b.lanState().List == nil {
		t.Error("the list ended before the new DR had time to announce one")
	}
	if b.run(1); b.lanState().List != nil {
		t.Error("the list outlasts that time")
	}
}
