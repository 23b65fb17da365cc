package interop

import (
	"testing"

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
	expectOnce(l, nearby, flows, lab.SharedBy(left))
	expectOnce(l, farOff, flows, lab.SharedBy(right))
	if err := lab.SharedBy(network.Node(winner))(transit.Carriers(flows)); err != nil {
		t.Errorf("on the transit LAN: %v\n%s", err, l.Router(ours).Run("show", "routes"))
	}
}
