package field

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// threeOnALAN plans RFC 8775's Figure 2, and returns it.
func (n *network) threeOnALAN() *topology.Figure {
	figure := topology.Figure2(3)
	n.plan, n.source, n.listener = figure.Topology, figure.Source, figure.Listener
	return figure
}

func TestSnoopingSwitch(t *testing.T) {
	eachDriver(t, ethernetDrivers, func(n *network) {
		figure := n.threeOnALAN()
		older := n.plan.Host("older")
		figure.Shared.Attach(older)
		figure.Shared.Snooping = true
		n.plan.SetRP(figure.Core)
		n.build()
		// A switch sends the older versions' reports only to ports where it knows of a router.
		n.Must(n.Namespace(older).Sysctl("ipv4/conf/all/force_igmp_version", "2"))
		n.Must(n.Namespace(older).Sysctl("ipv6/conf/all/force_mld_version", "1"))
		n.start()
		flows, shared := n.ssm(8), n.asm(3)
		leaver := n.Listen(older, topology.AnySource(shared)...)
		n.Send(shared, lab.Traffic{})
		leaver.Await(shared)
		listener := n.stream(flows)
		leaver.AwaitSilence(flows, 200*time.Millisecond) // the switch has stopped flooding
		listener.AwaitSteady(flows, lab.SharedBy(figure.LastHops...))
		for _, router := range figure.LastHops {
			n.awaitRefresh(router, len(flows)+len(shared))
			n.awaitNeighbors(router.Interface("lan0"), 2)
		}

		listener.Join(topology.AnySource(shared)...)
		listener.AwaitSteady(shared, nil)
		capture := n.Capture(n.listener.Interfaces[0])
		leaver.Leave(topology.AnySource(shared)...)
		n.Sleep(1500 * time.Millisecond) // past the last-member queries, which take a second
		n.wantClean(listener, append(flows, shared...))
		if n.Failed() {
			n.Logf("the listener's own kernel took up to %v to answer an MLD query that allows 500ms", slowestAnswer(capture, n.listener.Interfaces[0]))
		}
	})
}

// slowestAnswer tells a host that was late from a router that was wrong.
func slowestAnswer(capture *lab.Capture, host *topology.Interface) (slowest time.Duration) {
	const mldQuery, mldReport = 130, 143
	var asked time.Time
	for _, f := range capture.Frames() {
		packet, err := frame.ParsePacket(f.Data[frame.EthernetLen:])
		switch {
		case err != nil || packet.Protocol != plane.ICMPv6:
		case packet.Payload[0] == mldQuery && asked.IsZero():
			asked = f.At
		case packet.Payload[0] == mldReport && packet.Source == host.LinkLocal && !asked.IsZero():
			slowest, asked = max(slowest, f.At.Sub(asked)), time.Time{}
		}
	}
	if !asked.IsZero() {
		slowest = max(slowest, time.Since(asked))
	}
	return slowest
}

// awaitRefresh waits until a router has heard a new report for each of so many routable groups.
func (n *network) awaitRefresh(router *topology.Node, count int) {
	n.Helper()
	var latest time.Time
	n.Wait(router.Name+" to hear each group again", func() error {
		groups, err := n.client(router).Groups(n.Context(), status.Filter{})
		n.Must(err)
		var expiries []time.Time
		for _, group := range groups {
			if len(group.Sources) > 0 {
				group.Expires = group.Sources[0].Expires
			}
			if plane.Routable(group.Group) {
				expiries = append(expiries, group.Expires)
			}
		}
		if len(expiries) != count {
			return fmt.Errorf("it has %d groups, want %d", len(expiries), count)
		}
		if latest.IsZero() {
			latest = slices.MaxFunc(expiries, time.Time.Compare)
		}
		if !slices.MinFunc(expiries, time.Time.Compare).After(latest) {
			return fmt.Errorf("it has %+v", groups)
		}
		return nil
	})
}
