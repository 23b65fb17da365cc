package interop

import (
	"fmt"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func oursWinsAssert(t *testing.T, frr FRR, family plane.Family) { contest(t, frr, family, "ours") }
func frrWinsAssert(t *testing.T, frr FRR, family plane.Family)  { contest(t, frr, family, "frr") }

// contest has two downstream routers join the same flows through different upstream
// routers on one LAN, of which one is FRR. The better route to the source wins.
func contest(t *testing.T, frr FRR, family plane.Family, winner string) {
	network := topology.New()
	source, first := network.Host("source"), network.Router("first")
	ours, theirs := network.Router("ours"), network.Router("frr")
	network.Link("src0", source, first)
	network.Link("a0", first, ours)
	network.Link("b0", first, theirs)
	left, right, onlooker := network.Router("left"), network.Router("right"), network.Host("onlooker")
	network.LAN("transit0", ours, theirs, left, right, onlooker)
	near, far := network.Host("near"), network.Host("far")
	network.LAN("lan0", left, near)
	network.LAN("lan1", right, far)
	sourcePrefix := source.Interfaces[0].Prefix[family].Masked()
	for downstream, upstream := range map[*topology.Node]*topology.Node{left: ours, right: theirs} {
		downstream.Set(`route = [{prefix = "%s", via = "%s"}]`, sourcePrefix, upstream.Interface("transit0").Address(family))
	}
	// FRR takes a kernel route's preference from the top byte of its metric.
	if winner == "ours" {
		theirs.Interface("b0").Link.Cost, theirs.Interface("transit0").Link.Cost = 30<<24, 40<<24
	}

	l := newLab(t, frr, network, theirs)
	l.StartRouters(first, ours, left, right)
	flows := source.SSMFlows(family, 1)
	transit, farOff := l.Listen(onlooker), l.Listen(far, flows...)
	l.Send(flows, gentle)
	// FRR asserts only once it has set the SPT bit, which it does when it next polls its counters.
	frr.Start(l, theirs, Config{Family: family, WatchSourceTree: true}).AwaitSourceTree()
	nearby := l.Listen(near, flows...)
	awaitCount(l, right, "pim_received_assert")
	awaitSoleForwarder(l, transit, flows, winner)
	expectOnce(l, nearby, flows, lab.SharedBy(left))
	expectOnce(l, farOff, flows, lab.SharedBy(right))
	if err := lab.SharedBy(network.Node(winner))(transit.Carriers(flows)); err != nil {
		t.Errorf("on the transit LAN: %v\n%s", err, l.Router(ours).Run("show", "routes"))
	}
}

// awaitSoleForwarder waits for a run of frames from the winner alone. A loser in a guest
// forwards in fits, so one datagram without its copy does not show that it has stopped.
func awaitSoleForwarder(l *lab.Lab, transit *lab.Listener, flows []plane.Flow, winner string) {
	l.T.Helper()
	const run = 25
	began := time.Now()
	var others, runStart int
	l.Wait(winner+" to forward alone", func() error {
		carriers, latest := transit.Total(flows).Carriers, 0
		for name, frames := range carriers {
			if name != winner {
				latest += frames
			}
		}
		if latest != others {
			others, runStart = latest, carriers[winner]
		}
		if carriers[winner]-runStart < run {
			return fmt.Errorf("frames by carrier: %v", carriers)
		}
		return nil
	})
	l.T.Logf("%s sent %d frames alone by %v after the Assert", winner, run, time.Since(began).Round(time.Second))
}
