package failover

import (
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lineup"
	"github.com/drlbrouter/drlbrouter/plane"
)

// It is light enough for an emulated machine.
func TestBalancedListNeedsNoOtherSetting(t *testing.T) {
	t.Parallel()
	d := drill.New(t, drill.Balanced)
	channels := d.AddLineUp(3, plane.IPv6, 0.02)
	d.Join(d.Routers...)
	d.Play(channels)
	d.Listener.AwaitSteady(d.Flows, nil)
	d.AwaitEven(channels, 3)
	if total, balance := d.Listener.Total(d.Flows), d.LANOf(d.Routers[2], plane.IPv6).Balance; total.Lost > 0 || balance.Rebalances == 0 {
		t.Errorf("%v, and the DR has %+v", total, balance)
	}
}

// The hold is long, for a busy machine.
func TestBalancedListSharesTheLoadThroughADeathAndAReturn(t *testing.T) {
	t.Parallel()
	d := drill.New(t, drill.Balanced, drill.Cover(time.Second), patientBFD)
	const seed, scale = 3, 0.03
	lineUps := []lineup.LineUp{d.AddLineUp(seed, plane.IPv4, scale), d.AddLineUp(seed, plane.IPv6, scale)}
	d.Join(d.Routers...)
	for _, channels := range lineUps {
		d.Play(channels)
	}
	d.Settle(d.Routers...)
	expectEven := func(after string, routers int) {
		t.Helper()
		for _, channels := range lineUps {
			d.AwaitEven(channels, routers)
		}
		if total := d.Listener.Total(d.Flows); total.Lost+total.Duplicates+total.Reordered > 0 {
			t.Errorf("after %s: %v; %d out of order", after, total, total.Reordered)
		}
	}
	expectEven("the first rebalancing", 3)
	dr := d.Routers[2]
	for family, channels := range lineUps {
		d.AwaitLoads(d.Routers[0], channels)
		if balance := d.LANOf(dr, plane.Family(family)).Balance; balance.Rebalances == 0 || len(balance.Obstacles) > 0 {
			t.Errorf("the DR has %+v", balance)
		}
	}

	d.AwaitCovered(d.Routers...)
	d.AwaitBFD(d.Routers...)
	d.Router(dr).Kill()
	d.AwaitShared(d.Others(dr)...)
	expectEven("the DR's death", 2)
	d.Start(dr)
	expectEven("its return", 3)
}
