package failover

import (
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestOnlyADeadRoutersFlowsMoveAndToTheirStandbys(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Standby, patientBFD, `hello_interval = "10s"`)
	begin(d, r1, r2, r3)
	fail := func(what string, victim *topology.Node, how func()) {
		t.Helper()
		d.AwaitBFD(r1, r2, r3)
		pulled := d.AwaitPulled(len(d.Flows), drill.ByTwo)
		d.Settle(r1, r2, r3)
		before := d.Listener.Carriers(d.Flows)
		its, rest := d.Split(victim)
		how()
		d.AwaitShared(d.Others(victim)...)
		expectUndisturbed(d, what, rest, before)
		for flow, carrier := range d.Listener.Carriers(its) {
			if !slices.Contains(pulled[flow], carrier) {
				t.Errorf("after %s, %s carries %v, for which %v had joined", what, carrier, flow, pulled[flow])
			}
		}
		d.Listener.Reset()
	}
	fail("the DR's death", r3, d.Router(r3).Kill)
	d.Start(r3)
	expectHandOver(d, "the DR's return", r1, r2, r3)
	// The core still holds the Joins of the DR's first life.
	d.Router(d.Figure.Core).Kill()
	d.Start(d.Figure.Core)
	fail("cutting off a GDR", r1, func() { d.Cut(r1.Interface(drill.LAN)) })
}

func TestHoldtimeFindsADeadRouterAndItReturns(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Standby, `hello_interval = "500ms"`)
	begin(d, r1, r2, r3)
	before := d.Listener.Carriers(d.Flows)
	_, rest := d.Split(r3)
	d.Cut(r3.Interface(drill.LAN))
	d.AwaitShared(r1, r2)
	expectUndisturbed(d, "cutting off the DR", rest, before)
	d.Mend(r3.Interface(drill.LAN))
	d.AwaitShared(r1, r2, r3)
}

func TestNewcomerTakesOnlyItsWeightedShare(t *testing.T) {
	t.Parallel()
	d := drill.New(t, `drlb = {list = "stable"}`)
	r1, r2, r3 := d.Routers[0], d.Routers[1], d.Routers[2]
	lan := r1.Interface(drill.LAN)
	d.Figure.Shared.Set(`drlb.weights = {"%s" = 2, "%s" = 2}`, lan.NeighborAddress(plane.IPv4), lan.NeighborAddress(plane.IPv6))
	// These groups differ in their last six bits only, and so have a slot each.
	const slots = 60
	d.AddFlows(0, slots)
	d.Begin(10, r2, r3)
	d.Settle(r2, r3)
	before := d.Listener.Carriers(d.Flows)

	d.Start(r1)
	d.Until("r1 to carry half", func() bool { its, _ := d.Split(r1); return len(its) == len(d.Flows)/2 })
	d.AwaitShared(r1, r2, r3)
	its, rest := d.Split(r1)
	expectUndisturbed(d, "a newcomer's start", rest, before)
	if total := d.Listener.Total(its); total.Lost > 0 || len(its) != len(d.Flows)/2 {
		t.Errorf("the newcomer's %d flows: %v", len(its), total)
	}
}
