package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Host sends numbered datagrams, and listens by IGMPv3 and MLDv2, on its first interface.
type Host struct {
	// TTL is that of the datagrams that it sends.
	TTL uint8
	// Tally counts the datagrams of the flows that it wants.
	Tally tally.Tally
	// Observe, if set, sees each of them.
	Observe func(flow plane.Flow, datagram tally.Datagram)
	// Older makes it speak IGMPv2 and MLDv1, which cannot name a source.
	Older bool

	network *Network
	iface   *topology.Interface
	groups  []netip.Addr // in the order first joined
	filters map[netip.Addr]filter
	// sending numbers the calls to Send, so that Stop ends the earlier ones.
	sending  int
	sequence map[plane.Flow]uint32
}

// filter is a group's interface state (RFC 3376 section 3.2).
type filter struct {
	exclude bool
	sources []netip.Addr
}

func (f filter) empty() bool { return !f.exclude && len(f.sources) == 0 }

func newHost(n *Network, node *topology.Node) *Host {
	return &Host{TTL: 32, network: n, iface: node.Interfaces[0], filters: map[netip.Addr]filter{}, sequence: map[plane.Flow]uint32{}}
}

// Join listens to flows: to a (*,G), or to an (S,G) beside the group's other sources.
func (h *Host) Join(flows ...plane.Flow) {
	for _, flow := range flows {
		if flow.AnySource() {
			h.setFilter(flow.Group, filter{exclude: true})
		} else if !h.Wants(flow) {
			h.toggleSource(flow)
		}
	}
}

// Leave stops listening to a group, or to one of its sources.
func (h *Host) Leave(flows ...plane.Flow) {
	for _, flow := range flows {
		if flow.AnySource() {
			h.setFilter(flow.Group, filter{})
		} else if h.Wants(flow) {
			h.toggleSource(flow)
		}
	}
}

// Wants reports whether the host listens to an (S,G).
func (h *Host) Wants(flow plane.Flow) bool {
	f := h.filters[flow.Group]
	return f.exclude != slices.Contains(f.sources, flow.Source)
}

func (h *Host) toggleSource(flow plane.Flow) {
	f := h.filters[flow.Group]
	if index := slices.Index(f.sources, flow.Source); index >= 0 {
		f.sources = slices.Concat(f.sources[:index], f.sources[index+1:])
	} else {
		f.sources = append(slices.Clip(f.sources), flow.Source)
	}
	h.setFilter(flow.Group, f)
}

func (h *Host) setFilter(group netip.Addr, next filter) {
	previous, known := h.filters[group]
	if !known {
		h.groups = append(h.groups, group)
	}
	h.filters[group] = next

	if !previous.empty() || !next.empty() {
		h.reportChange(group)
		// RFC 3376 section 5.1: once more, within the Unsolicited Report Interval.
		h.network.After(h.network.upTo(time.Second), func() { h.reportChange(group) })
	}
}

// reportChange uses a change of mode, which states the whole filter and so serves for any change.
func (h *Host) reportChange(group netip.Addr) {
	record := gmp.Record{Type: gmp.ToInclude, Group: group, Sources: h.filters[group].sources}
	if h.filters[group].exclude {
		record.Type = gmp.ToExclude
	}
	h.report([]gmp.Record{record})
}

func (h *Host) reportAsOlder(record gmp.Record) {
	var m gmp.Message = &gmp.OlderReport{Version: gmp.V2, Group: record.Group}
	if record.Type == gmp.ToInclude {
		m = &gmp.Leave{Group: record.Group}
	}
	h.transmit(gmp.Packet(m, h.iface.NeighborAddress(plane.FamilyOf(record.Group))))
}

func (h *Host) report(records []gmp.Record) {
	if h.Older {
		for _, record := range records {
			h.reportAsOlder(record)
		}
		return
	}
	const recordsInAPacket = 16
	for some := range slices.Chunk(records, recordsInAPacket) {
		source := h.iface.NeighborAddress(plane.FamilyOf(some[0].Group))
		h.transmit(gmp.Packet(&gmp.Report{Records: some}, source))
	}
}

func (h *Host) transmit(packet plane.Packet) {
	h.network.links[h.iface.Link].flood(h.iface, multicastFrame(h.iface, packet))
}

// Send starts to send a datagram of each flow at every interval.
func (h *Host) Send(interval time.Duration, flows ...plane.Flow) {
	generation := h.sending
	var tick func()
	tick = func() {
		if h.sending != generation {
			return
		}
		for _, flow := range flows {
			payload := make([]byte, tally.HeaderSize)
			tally.Datagram{Sequence: h.sequence[flow], Sent: h.network.now}.Put(payload)
			h.sequence[flow]++
			h.transmit(plane.Packet{
				Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: h.TTL,
				SourcePort: tally.Port, DestinationPort: tally.Port, Payload: payload,
			})
		}
		h.network.After(interval, tick)
	}
	tick()
}

// Sent returns how many datagrams of a flow the host has sent.
func (h *Host) Sent(flow plane.Flow) uint32 { return h.sequence[flow] }

// Stop ends all sending.
func (h *Host) Stop() { h.sending++ }

func (h *Host) hears(packet plane.Packet) bool {
	if packet.Protocol == plane.UDP {
		return h.Wants(plane.Flow{Source: packet.Source, Group: packet.Destination})
	}
	return packet.Protocol != plane.PIM
}

func (h *Host) receive(from *topology.Interface, packet plane.Packet) {
	if packet.Protocol == plane.UDP {
		if datagram, ok := tally.Parse(packet.Payload); ok {
			flow := plane.Flow{Source: packet.Source, Group: packet.Destination}
			h.Tally.Receive(flow, datagram, h.network.now)
			h.Tally.Carry(flow, from.Node.Name)
			if h.Observe != nil {
				h.Observe(flow, datagram)
			}
		}
		return
	}
	decoded, _ := gmp.Decode(packet.Payload, packet.Source, packet.Destination)
	if query, ok := decoded.(*gmp.Query); ok && len(h.groups) > 0 {
		h.network.After(h.network.upTo(query.MaxResponse*9/10), func() { h.answer(query, plane.FamilyOf(packet.Source)) })
	}
}

func (h *Host) answer(query *gmp.Query, family plane.Family) {
	var records []gmp.Record
	for _, group := range h.groups {
		f := h.filters[group]
		if f.empty() || plane.FamilyOf(group) != family || (!query.General() && query.Group != group) {
			continue
		}
		record := gmp.Record{Type: gmp.IsInclude, Group: group, Sources: f.sources}
		if len(query.Sources) > 0 {
			record.Sources = slices.DeleteFunc(slices.Clone(query.Sources), func(source netip.Addr) bool {
				return !h.Wants(plane.Flow{Source: source, Group: group})
			})
		} else if f.exclude {
			record.Type = gmp.IsExclude
		}
		records = append(records, record)
	}
	h.report(records)
}
