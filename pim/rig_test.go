package pim

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

// rig is one engine with an uplink and a LAN, whose neighbours the test plays.
type rig struct {
	*testing.T
	*Engine
	config  Config
	lan     InterfaceConfig
	clock   time.Time
	table   map[plane.Flow]plane.Entry
	sent    []sent
	packets uint64
	// flowing makes packets rise at every reading.
	flowing bool
	// asks makes the engine ask for its routes, and watched are those that it wants.
	asks         bool
	watched      []netip.Addr
	decapsulated []string
}

type sent struct {
	at      time.Time
	packet  plane.Packet
	message message.Message
}

const (
	uplink plane.Port = 1
	lan    plane.Port = 2
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	self, lowPeer, highPeer = addr("203.0.113.5"), addr("203.0.113.1"), addr("203.0.113.9")
	upstream, beside        = addr("192.0.2.1"), addr("192.0.2.2")
	rp                      = addr("198.51.100.200")
	ssmFlow                 = plane.Flow{Source: addr("198.51.100.1"), Group: addr("232.1.1.1")}
	asmFlow                 = plane.Flow{Source: addr("198.51.100.1"), Group: addr("239.1.1.1")}
	starFlow                = plane.Flow{Group: asmFlow.Group}
)

func newRig(t *testing.T, adjust ...func(*rig)) *rig {
	b := &rig{T: t, config: DefaultConfig(), lan: DefaultInterfaceConfig(), clock: time.Unix(1_000_000, 0), table: map[plane.Flow]plane.Entry{}}
	b.config.RPs.Static = staticRP(rp)
	for _, change := range adjust {
		change(b)
	}
	b.Engine = New(b.clock, b.config, b, rand.New(rand.NewPCG(1, 1)))
	if b.asks {
		b.AskForRoutes()
	}
	b.SetLocalAddresses([]netip.Addr{self, addr("192.0.2.5")})
	b.SetInterface(b.clock, uplink, Interface{Config: DefaultInterfaceConfig(), Link: link("192.0.2.5/24")})
	b.SetInterface(b.clock, lan, Interface{Config: b.lan, Link: link("203.0.113.5/24")})
	b.UpdateRoutes(plane.RouteChange{Set: []plane.Route{
		{Prefix: prefix("198.51.100.0/24"), NextHops: []plane.NextHop{{Port: uplink, Gateway: upstream}}, Preference: 110, Metric: 20},
		{Prefix: prefix("203.0.113.0/24"), NextHops: []plane.NextHop{{Port: lan}}},
	}})
	b.hear(upstream, hello())
	b.run(2 * settleTime)
	b.sent = nil
	return b
}

func link(address string) plane.Link {
	return plane.Link{Up: true, MTU: 1500, Addresses: []netip.Prefix{prefix(address)}}
}

func (b *rig) FlowCounters(plane.Flow) plane.FlowCounters {
	if b.flowing {
		b.packets++
	}
	return plane.FlowCounters{Packets: b.packets}
}

func (b *rig) run(duration time.Duration) {
	for end := b.clock.Add(duration); ; {
		b.record(b.Advance(b.clock))
		next := b.Engine.Deadline()
		if next.IsZero() || next.After(end) {
			b.clock = end
			return
		}
		if next.After(b.clock) {
			b.clock = next
		}
	}
}

func (b *rig) record(actions Actions) {
	b.watched = slices.DeleteFunc(b.watched, func(address netip.Addr) bool { return slices.Contains(actions.ForgetRoutes, address) })
	b.watched = append(b.watched, actions.WatchRoutes...)
	for _, inner := range actions.Decapsulated {
		b.decapsulated = append(b.decapsulated, string(inner.Packet[28:]))
	}
	for _, entry := range actions.Install {
		b.table[entry.Flow] = entry
	}
	for _, flow := range actions.Remove {
		delete(b.table, flow)
	}
	for _, packet := range actions.Send {
		decoded, err := message.Decode(packet.Payload, packet.Source, packet.Destination)
		if err != nil {
			b.Fatalf("sent %x: %v", packet.Payload, err)
		}
		b.sent = append(b.sent, sent{b.clock, packet, decoded})
	}
}

// hear multicasts a message on the link that the sender's address is on.
func (b *rig) hear(from netip.Addr, m message.Message) { b.hearAt(from, message.AllRouters(from), m) }

func (b *rig) hearAt(from, to netip.Addr, m message.Message) {
	port := uplink
	if prefix("203.0.113.0/24").Contains(from) {
		port = lan
	}
	b.Receive(b.clock, plane.Packet{Port: port, Source: from, Destination: to, Protocol: plane.PIM, TTL: 1, Payload: message.Encode(m, from, to)})
	b.run(0)
}

func (b *rig) listen(flows ...plane.Flow) {
	for _, flow := range flows {
		b.SetInterest(b.clock, lan, flow, plane.Include)
	}
	b.run(0)
}

func (b *rig) data(flow plane.Flow, port plane.Port) {
	b.Signal(b.clock, plane.Signal{Flow: flow, Port: port})
	b.run(0)
}

func (b *rig) serves(flow plane.Flow) bool { return slices.Contains(b.table[flow].Served, lan) }

func (b *rig) count(name string) (total uint64) {
	for _, port := range []plane.Port{uplink, lan} {
		for _, counter := range b.Counters(port) {
			if counter.Name == name {
				total += counter.Value
			}
		}
	}
	return total
}

// take removes and returns the messages of one type that were sent on a port.
func take[M message.Message](b *rig, port plane.Port) (taken []M) {
	b.sent = slices.DeleteFunc(b.sent, func(s sent) bool {
		m, matches := s.message.(M)
		if matches = matches && s.packet.Port == port; matches {
			taken = append(taken, m)
		}
		return matches
	})
	return taken
}

func (b *rig) lastHello() *message.Hello {
	b.Helper()
	b.run(helloSpacing)
	hellos := take[*message.Hello](b, lan)
	if len(hellos) == 0 {
		b.Fatal("no Hello was triggered")
	}
	return hellos[len(hellos)-1]
}

func hello(options ...func(*message.Hello)) *message.Hello {
	m := &message.Hello{Holdtime: new(message.Forever), DRPriority: new(uint32(1)), GenerationID: new(uint32(1))}
	for _, option := range options {
		option(m)
	}
	return m
}

func capable(m *message.Hello) { m.Capability = new(drlb.AlgorithmModulo) }

func restarted(m *message.Hello) { m.GenerationID = new(uint32(2)) }

func priority(value uint32) func(*message.Hello) {
	return func(m *message.Hello) { m.DRPriority = &value }
}

func listing(candidates ...netip.Addr) func(*message.Hello) {
	return func(m *message.Hello) {
		m.List = &drlb.List{Masks: drlb.Modulo.DefaultMasks(self), Candidates: candidates}
	}
}

func joinPrune(to netip.Addr, group netip.Addr, joins, prunes []message.Source) *message.JoinPrune {
	set := message.GroupSet{Group: message.Group{Prefix: netip.PrefixFrom(group, 32)}, Joins: joins, Prunes: prunes}
	return &message.JoinPrune{Upstream: to, Holdtime: 210 * time.Second, Groups: []message.GroupSet{set}}
}

var (
	sourceEntry = []message.Source{{Address: ssmFlow.Source}}
	starEntry   = []message.Source{{Address: rp, Wildcard: true, RPT: true}}
	rptEntry    = []message.Source{{Address: asmFlow.Source, RPT: true}}
)

func manyFlows(count int) (flows []plane.Flow) {
	for flow := ssmFlow; len(flows) < count; flow.Group = flow.Group.Next() {
		flows = append(flows, flow)
	}
	return flows
}
