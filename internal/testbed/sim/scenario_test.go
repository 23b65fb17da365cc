package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/pim"
	"github.com/drlbrouter/drlbrouter/plane"
)

// scenario is Figure 2 with the core as RP, and flows of both modes.
type scenario struct {
	testing.TB
	*topology.Figure
	*Network
	family     plane.Family
	r1, r2, r3 *topology.Node
	ssm, asm   []plane.Flow
	flows      []plane.Flow
	listeners  []*Host
	// interval is the time between a flow's datagrams.
	interval time.Duration
	options  Options
	log      strings.Builder
}

// inBothFamilies gives the test a figure to change before it calls begin. Hellos come every second.
func inBothFamilies(t *testing.T, test func(s *scenario)) {
	withDefaultTimers(t, func(s *scenario) {
		s.SetInterfaces("hello_interval = \"1s\"\nquery_response_interval = \"1s\"")
		s.interval = 2 * time.Millisecond
		test(s)
	})
}

// withDefaultTimers is the same with no timer set, and fewer datagrams.
func withDefaultTimers(t *testing.T, test func(s *scenario)) {
	for _, family := range topology.Families {
		t.Run(family.String(), func(t *testing.T) {
			f := topology.Figure2(3)
			f.SetRP(f.Core)
			s := &scenario{TB: t, Figure: f, family: family, r1: f.LastHops[0], r2: f.LastHops[1], r3: f.LastHops[2], interval: 50 * time.Millisecond}
			s.ssm, s.asm = f.Source.SSMFlows(family, 6), f.Source.ASMFlows(family, 6)
			s.flows, s.options = slices.Concat(s.ssm, s.asm), Options{Seed: 1, Log: &s.log}
			test(s)
		})
	}
}

// begin starts all but the absent routers, and lets the flows settle.
func (s *scenario) begin(absent ...*topology.Node) {
	s.Network = New(s.Topology, s.options)
	for _, node := range absent {
		s.Router(node).Kill()
	}
	s.Reroute(0)
	s.listen(s.Listener)
	s.Run(3 * time.Second)
	s.Host(s.Source).Send(s.interval, s.flows...)
	s.settle()
}

func (s *scenario) listen(node *topology.Node) {
	host := s.Host(node)
	host.Join(slices.Concat(s.ssm, topology.AnySource(s.asm))...)
	s.listeners = append(s.listeners, host)
}

func (s *scenario) settle() {
	s.Run(time.Second)
	for _, host := range s.listeners {
		host.Tally.Reset()
	}
}

func (s *scenario) carriers() map[plane.Flow]string {
	carriers := map[plane.Flow]string{}
	for _, flow := range s.flows {
		carriers[flow] = s.listeners[0].Tally.Stats(flow).Carrier
	}
	return carriers
}

// lanState is a router's view of a flow on the shared LAN.
func (s *scenario) lanState(node *topology.Node, flow plane.Flow) pim.OutputState {
	r := s.Router(node)
	for _, output := range r.Control.Engine().Flow(flow).Outputs {
		if output.Port == r.Port(node.Interface("lan0")) {
			return output
		}
	}
	return pim.OutputState{}
}

// expectLossless lets time pass, in which no listener may lose a datagram or get 50 ms of duplicates.
func (s *scenario) expectLossless(duration time.Duration) {
	s.Helper()
	s.Run(duration)
	for _, host := range s.listeners {
		for _, flow := range s.flows {
			stats := host.Tally.Stats(flow)
			if stats.Lost > 0 || s.Now().Sub(stats.LastAt) > 50*time.Millisecond || time.Duration(stats.Duplicates)*s.interval > 50*time.Millisecond {
				s.Errorf("%s at %s: %v", flow, host.iface, stats)
			}
		}
		host.Tally.Reset()
	}
}

// expectCarriers checks that just these routers carry flows, each flow once.
func (s *scenario) expectCarriers(nodes ...*topology.Node) {
	s.Helper()
	s.listeners[0].Tally.Reset()
	s.Run(100 * s.interval)
	total := s.listeners[0].Tally.Total(s.flows)
	silent := slices.ContainsFunc(nodes, func(node *topology.Node) bool { return total.Carriers[node.Name] == 0 })
	if silent || len(total.Carriers) != len(nodes) || total.Duplicates > 0 || total.Received < 99*len(s.flows) {
		s.Errorf("want every flow once from %v, got %v from %v", nodes, total, total.Carriers)
	}
}

// expectWithin lets time pass, and holds every flow at every listener to a budget.
func (s *scenario) expectWithin(duration time.Duration, allowed budget) {
	s.Helper()
	s.Run(duration)
	for _, host := range s.listeners {
		for _, flow := range s.flows {
			stats := host.Tally.Stats(flow)
			had := budget{time.Duration(stats.Lost) * s.interval, time.Duration(stats.Duplicates) * s.interval}
			if silence := s.Now().Sub(stats.LastAt); silence > 2*s.interval {
				s.Fatalf("%s does not arrive at %s: %v", flow, host.iface, stats)
			}
			if had.exceeds(allowed) {
				s.Fatalf("%s had %v of %s; the budget is %v", host.iface, had, flow, allowed)
			}
		}
		host.Tally.Reset()
	}
}

func (s *scenario) interfaceState(node *topology.Node, name string) pim.InterfaceState {
	r := s.Router(node)
	state, _ := r.Control.Engine().InterfaceState(r.Port(node.Interface(name)), s.family)
	return state
}

func (s *scenario) expectLogged(text string) {
	s.Helper()
	if !strings.Contains(s.log.String(), text) {
		s.Errorf("no router has logged %q", text)
	}
}

// loseOne loses the next packet of a kind that an interface sends in the scenario's family.
func (s *scenario) loseOne(kind packetKind, from *topology.Interface) {
	lost := false
	s.Network.Link(from.Link).LoseOne(func(sender *topology.Interface, packet plane.Packet) bool {
		lost = sender == from && kindOf(packet) == kind && plane.FamilyOf(packet.Destination) == s.family
		return lost
	})
	s.Cleanup(func() {
		if !lost {
			s.Errorf("%s sent no %v to lose", from, kind)
		}
	})
}
