package plane

import "time"

// Entry is one row of the forwarding table. Its slices are sorted, and nobody
// changes them once the entry is handed over.
//
// A packet is matched to its (S,G) entry. Without one, its arrival is signalled
// and it is forwarded by the (*,G) entry if it came in on that entry's Input.
// The first few packets of such a flow are also held for a moment; when the
// (S,G) entry comes they are run through it, and those that the (*,G) entry
// has already forwarded are only registered.
type Entry struct {
	Flow Flow
	// Input is where packets are accepted; NoPort accepts none.
	Input Port
	// NextInput is the source tree while the flow still comes by the shared
	// tree. Packets there are accepted too, and signalled.
	NextInput Port
	// Wanted are the outputs with a listener or a downstream Join.
	Wanted []Port
	// Served are the wanted outputs that this router forwards to. No packet
	// leaves by the port that it came in on. A packet that arrives on one is
	// signalled, for Assert.
	Served []Port
	// Watched are the ports on which an Overhearer notes other routers' copies.
	Watched []Port
	// RegisterMTU, unless zero, sends each accepted packet to Sink.Register and
	// is the MTU of the Register tunnel (RFC 7761 section 4.4.1).
	RegisterMTU uint16
	// SignalInput asks for a signal when a packet arrives on Input.
	SignalInput bool
}

// Signal says that a packet of an (S,G) arrived on a port. A flow and port are
// signalled at once the first time and after each change of the entry, and
// otherwise at most once each SignalInterval.
type Signal struct {
	Flow Flow
	Port Port
}

// SignalInterval is the least time between equal signals for an unchanged entry.
const SignalInterval = 250 * time.Millisecond

// FlowCounters count a flow's packets. They last through changes of its entry.
type FlowCounters struct {
	// Packets and Bytes arrived on an accepted input, forwarded or not.
	Packets, Bytes uint64
	// Copies were handed to outputs.
	Copies uint64
	// TTLExpired is the part of Packets that could go no further.
	TTLExpired uint64
	// WrongInput arrived elsewhere, most recently on LastWrongPort.
	WrongInput    uint64
	LastWrongPort Port
}

// PortCounters count one port's traffic.
type PortCounters struct {
	ReceivedPackets, ReceivedBytes uint64
	SentPackets, SentBytes         uint64
	// Drops lists every reason that the plane knows, always in one order.
	Drops []DropCount
}

// DropReason names why a packet was dropped, in lower_snake_case.
type DropReason string

// DropCount is the number of packets dropped for one reason.
type DropCount struct {
	Reason  DropReason
	Packets uint64
}
