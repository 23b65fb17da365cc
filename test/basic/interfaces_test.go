package basic

import (
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// oneRouter has a source on one link and a LAN of two hosts.
func oneRouter() (network *topology.Topology, router, source, a, b *topology.Node) {
	network = topology.New()
	router, source, a, b = network.Router("router"), network.Host("source"), network.Host("a"), network.Host("b")
	network.Link("src0", source, router)
	network.LAN("lan0", router, a, b)
	return network, router, source, a, b
}

func TestOlderHostsAreRefreshedAndTimedOut(t *testing.T) {
	t.Parallel()
	for name, igmp := range map[string]string{"IGMPv1 and MLDv1": "1", "IGMPv2 and MLDv1": "2"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network, router, source, host, _ := oneRouter()
			network.SetInterfaces("query_interval = \"1s\"\nquery_response_interval = \"500ms\"")
			l := lab.New(t, network)
			l.Must(l.Namespace(host).Sysctl("ipv4/conf/all/force_igmp_version", igmp))
			l.Must(l.Namespace(host).Sysctl("ipv6/conf/all/force_mld_version", "1"))
			l.StartRouters()
			flows := asmFlows(source, 1)
			listener := l.Listen(host, topology.AnySource(flows)...)
			l.Send(flows, lab.Traffic{})
			listener.Await(flows)
			groups := drill.Show[status.Group](l, router, "groups")
			if len(groups) != 2 || groups[0].Version != int(igmp[0]-'0') || groups[1].Version != 1 {
				t.Errorf("groups %+v", groups)
			}
			listener.Leave(topology.AnySource(flows)...)
			listener.AwaitSilence(flows, silence)
		})
	}
}

func TestExcludedSourceStopsAndAnAnySourceJoinInTheSSMRangeBringsNothing(t *testing.T) {
	t.Parallel()
	network, _, source, host, _ := oneRouter()
	network.SetInterfaces(`last_member_query_interval = "200ms"`)
	l := lab.New(t, network)
	l.StartRouters()
	asm, ssm := asmFlows(source, 2), ssmFlows(source, 1)
	listener := l.Listen(host, topology.AnySource(slices.Concat(ssm, asm))...)
	l.Send(slices.Concat(ssm, asm), lab.Traffic{})
	expectNone(t, listener, ssm, asm)

	listener.Exclude(asm[0], asm[2])
	listener.AwaitSilence([]plane.Flow{asm[0], asm[2]}, silence)
	expectClean(t, listener, []plane.Flow{asm[1], asm[3]})
}

func TestFastLeaveStopsAFlowOnlyWithItsLastListener(t *testing.T) {
	t.Parallel()
	network, router, source, a, b := oneRouter()
	// The last-member queries would take longer than the lab waits.
	network.SetInterfaces("fast_leave = true\nquery_response_interval = \"25s\"\nlast_member_query_interval = \"25s\"")
	l := lab.New(t, network)
	ssm, asm := ssmFlows(source, 1), asmFlows(source, 1)
	joins, flows := slices.Concat(ssm, topology.AnySource(asm)), slices.Concat(ssm, asm)
	l.Start(router)
	first, second := l.Listen(a, joins...), l.Listen(b, joins...)
	l.Send(flows, lab.Traffic{})
	second.AwaitSteady(flows, nil)

	first.Leave(joins...)
	expectClean(t, second, flows)
	second.Leave(joins...)
	second.AwaitSilence(flows, silence)
}

func TestStaticGroupsFlowUnaskedAndBoundariesNever(t *testing.T) {
	t.Parallel()
	network, router, source, host, _ := oneRouter()
	ssm, asm := ssmFlows(source, 2), asmFlows(source, 2)
	static, out, in := []plane.Flow{ssm[0], ssm[2], asm[0], asm[2]}, []plane.Flow{ssm[1], asm[3]}, []plane.Flow{ssm[3], asm[1]}
	router.Interface("lan0").Set(`
		querier = false
		static_groups = [{source = "%s", group = "%s"}, {source = "%s", group = "%s"}, "%s", "%s"]
		boundaries = ["%s", "%s"]`,
		ssm[0].Source, ssm[0].Group, ssm[2].Source, ssm[2].Group, asm[0].Group, asm[2].Group, out[0].Group, out[1].Group)
	router.Interface("src0").Set(`boundaries = ["%s", "%s"]`, in[0].Group, in[1].Group)
	l := lab.New(t, network)
	l.StartRouters()
	listener := l.Listen(host, slices.Concat(out, in)...)
	l.Send(slices.Concat(ssm, asm), lab.Traffic{})
	l.Until("frames of the static groups", func() bool {
		return !slices.ContainsFunc(static, func(flow plane.Flow) bool { return listener.Stats(flow).Carrier == "" })
	})
	listener.Join(static...)
	expectNone(t, listener, slices.Concat(out, in), static)
}

func TestPassiveAndUnlistedRoutersAreNoNeighbors(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	r1, r2, r3 := f.LastHops[0], f.LastHops[1], f.LastHops[2]
	// The core refuses r1 and does not hear r2, so only r3's Joins count.
	f.Core.Interface("down1").Set(`neighbors = ["203.0.113.0/24", "fe80::99"]`)
	f.Core.Interface("down2").Set(`passive = true`)
	f.Shared.Set(`passive = true`)
	l := lab.New(t, f.Topology)
	l.StartRouters()
	flows := ssmFlows(f.Source, 3)
	listener := l.Listen(f.Listener, flows...)
	l.Send(flows, lab.Traffic{})
	listener.AwaitCarriers(flows, lab.SharedBy(r3))
	if total := listener.Total(flows); len(total.Carriers) != 1 {
		t.Errorf("%v", total)
	}
	for router, want := range map[*topology.Node]string{f.Core: "down3", r1: "up0", r2: "", r3: "up0"} {
		for _, neighbor := range drill.Show[status.Neighbor](l, router, "neighbors") {
			if neighbor.Interface != want {
				t.Errorf("%s has the neighbour %+v", router, neighbor)
			}
		}
	}
}
