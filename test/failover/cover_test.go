package failover

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// These have default timers and no BFD. "go run ./bench failover --rows 'cover-*'" times them, with a short hold.

// patientCover outlasts the stalls of a loaded machine.
var patientCover = drill.Cover(time.Second)

func prepareCovered(t *testing.T) *drill.Drill {
	t.Helper()
	d := prepareSwitched(t)
	d.Figure.Shared.Set("%s", patientCover)
	return d
}

func awaitCover(d *drill.Drill) {
	d.T.Helper()
	d.AwaitShared(d.Routers...)
	d.AwaitCovered(d.Routers...)
	d.Settle(d.Routers...)
}

// expectExact waits for the flows to be with the routers, and wants each datagram once and in order.
func expectExact(d *drill.Drill, after string, routers ...*topology.Node) {
	d.T.Helper()
	d.AwaitShared(routers...)
	if total := d.Listener.Total(d.Flows); total.Lost+total.Duplicates+total.Reordered > 0 {
		d.T.Errorf("after %s: %v; %d out of order", after, total, total.Reordered)
	}
	d.Listener.Reset()
}

func TestCoverLosesAndRepeatsNothing(t *testing.T) {
	type step func(*drill.Drill, *topology.Node)
	for name, c := range map[string]struct{ fault, repair step }{
		"killed": {func(d *drill.Drill, n *topology.Node) { d.Router(n).Kill() }, func(d *drill.Drill, n *topology.Node) { d.Start(n) }},
		"frozen": {(*drill.Drill).Freeze, (*drill.Drill).Thaw},
		"uplink": {(*drill.Drill).SilenceUplink, func(d *drill.Drill, n *topology.Node) { d.Mend(n.Interface(drill.Uplink)) }},
		"routes": {func(d *drill.Drill, n *topology.Node) { d.Unroute(n) }, func(d *drill.Drill, _ *topology.Node) { d.Reroute() }},
	} {
		t.Run(name, func(t *testing.T) {
			d := prepareCovered(t)
			d.Begin(rate, d.Routers...)
			for _, victim := range []*topology.Node{d.Routers[0], d.Routers[2]} {
				awaitCover(d)
				before := d.CoverOf(d.Others(victim)...).Saved
				c.fault(d, victim)
				expectExact(d, victim.Name+"'s fault", d.Others(victim)...)
				if name != "routes" && d.CoverOf(d.Others(victim)...).Saved == before {
					t.Error("no packet is counted as saved")
				}
				c.repair(d, victim)
				expectExact(d, victim.Name+"'s repair", d.Routers...)
			}
		})
	}
}

func TestCoverLastsThroughTwoDeathsInTurn(t *testing.T) {
	d := prepareCovered(t)
	r1, r2, r3 := d.Routers[0], d.Routers[1], d.Routers[2]
	d.Begin(rate, d.Routers...)
	awaitCover(d)
	d.Router(r3).Kill()
	expectExact(d, "the DR's death", r1, r2)
	d.AwaitCovered(r1, r2)
	d.Router(r1).Kill()
	expectExact(d, "a second death", r2)
}

// The sources fragment both families' datagrams, and IPv4's again for the LAN.
func TestCoverOfFragments(t *testing.T) {
	for name, mtu := range map[string]int{"by the source": 1500, "for a smaller LAN": 1280} {
		t.Run(name, func(t *testing.T) {
			d := prepareCovered(t)
			for _, i := range d.Figure.Shared.Interfaces {
				d.Must(d.Namespace(i.Node).LinkSetMTU(d.Link(i), mtu))
			}
			d.Join(d.Routers...)
			d.Send(d.Flows, lab.Traffic{Rate: rate, Size: 3000})
			awaitCover(d)
			d.Router(d.Routers[0]).Kill()
			expectExact(d, "a death", d.Others(d.Routers[0])...)
		})
	}
}

func TestAFlowWithNoRoomToBeCoveredSaysSoAndIsWatched(t *testing.T) {
	d := prepareCovered(t)
	victim := d.Routers[0]
	d.Figure.SetRouters("limits.max_held_bytes = 1024")
	d.Join(d.Routers...)
	d.Send(d.Flows, lab.Traffic{Rate: rate, Size: 1000})
	d.AwaitShared(d.Routers...)
	standby := d.Routers[1]
	d.Router(standby).AwaitLog("no room to cover a flow")
	d.Router(standby).AwaitOutput("max_held_bytes leaves no room", "show", "interfaces")
	d.Router(standby).AwaitOutput("(no room to cover)", "show", "routes")
	d.Wait("why to name the limit", func() error {
		for _, route := range drill.Show[status.Route](d.Lab, standby, "routes") {
			if len(route.Outputs) > 0 && route.Outputs[0].Cover == "overflowed" {
				text, _ := d.Router(standby).Try("why", route.Group.String(), route.Source.String())
				if strings.Contains(text, "max_held_bytes") {
					return nil
				}
			}
		}
		return errors.New("it does not")
	})
	d.Router(victim).Kill()
	d.AwaitShared(d.Others(victim)...)
}
