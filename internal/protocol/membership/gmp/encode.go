package gmp

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Encode returns a message with its checksum. A time that the format cannot
// hold is rounded to the safe side: a response time down, an interval up.
func Encode(m Message, source, destination netip.Addr) []byte {
	payload := m.encode(plane.FamilyOf(source))
	SetChecksum(payload, source, destination)
	return payload
}

// SetChecksum fills in the checksum of a message of at least four bytes.
func SetChecksum(payload []byte, source, destination netip.Addr) {
	clear(payload[2:headerSize])
	binary.BigEndian.PutUint16(payload[2:], checksum(payload, source, destination))
}

// Destination returns the address to which the RFCs send a message.
func Destination(m Message, family plane.Family) netip.Addr { return m.destination(family) }

// Packet returns a message with the IP header that the RFCs give it, and no port.
func Packet(m Message, source netip.Addr) plane.Packet {
	family := plane.FamilyOf(source)
	destination := m.destination(family)
	return plane.Packet{
		Source: source, Destination: destination, Protocol: dialects[family].protocol,
		TTL: 1, TrafficClass: plane.NetworkControl, RouterAlert: true,
		Payload: Encode(m, source, destination),
	}
}

func (q *Query) destination(family plane.Family) netip.Addr {
	if q.General() {
		return dialects[family].allHosts
	}
	return q.Group
}

func (r *OlderReport) destination(plane.Family) netip.Addr   { return r.Group }
func (*Report) destination(f plane.Family) netip.Addr        { return dialects[f].allV3Routers }
func (*Leave) destination(f plane.Family) netip.Addr         { return dialects[f].allRouters }
func (*Advertisement) destination(f plane.Family) netip.Addr { return dialects[f].allSnoopers }
func (*Solicitation) destination(f plane.Family) netip.Addr  { return dialects[f].allRouters }
func (*Termination) destination(f plane.Family) netip.Addr   { return dialects[f].allSnoopers }

func (q *Query) encode(family plane.Family) []byte {
	d := &dialects[family]
	group := q.Group
	if q.General() {
		group = d.unspecified
	}
	payload := d.older(queryKind, group)
	if q.Version == V1 {
		return payload
	}
	// A code of zero would turn an IGMPv2 query into IGMPv1.
	code := max(1, int(q.MaxResponse/d.responseUnit))
	if q.Version == V3 {
		code = d.responseCode.encode(code)
	}
	if family == plane.IPv4 {
		payload[1] = byte(min(code, math.MaxUint8))
	} else {
		binary.BigEndian.PutUint16(payload[headerSize:], uint16(min(code, math.MaxUint16)))
	}
	if q.Version == V2 {
		return payload
	}
	var flags byte
	if q.Robustness <= maxRobustness {
		flags = byte(q.Robustness)
	}
	if q.Suppress {
		flags |= suppressFlag
	}
	interval := byteCode.encode(seconds(q.Interval))
	if byteCode.decode(interval) < seconds(q.Interval) && interval < math.MaxUint8 {
		interval++
	}
	payload = appendUint16(append(payload, flags, byte(interval)), len(q.Sources))
	return appendAddresses(payload, q.Sources...)
}

func (r *Report) encode(family plane.Family) []byte {
	payload := appendUint16(append(dialects[family].header(v3ReportKind), 0, 0), len(r.Records))
	for _, record := range r.Records {
		payload = appendUint16(append(payload, byte(record.Type), 0), len(record.Sources))
		payload = appendAddresses(appendAddresses(payload, record.Group), record.Sources...)
	}
	return payload
}

func (r *OlderReport) encode(family plane.Family) []byte {
	if r.Version == V1 {
		return dialects[family].older(v1ReportKind, r.Group)
	}
	return dialects[family].older(v2ReportKind, r.Group)
}

func (a *Advertisement) encode(family plane.Family) []byte {
	payload := dialects[family].header(advertisementKind)
	payload[1] = byte(min(seconds(a.Interval), math.MaxUint8))
	return appendUint16(appendUint16(payload, seconds(a.QueryInterval)), a.Robustness)
}

func (l *Leave) encode(f plane.Family) []byte      { return dialects[f].older(leaveKind, l.Group) }
func (*Solicitation) encode(f plane.Family) []byte { return dialects[f].header(solicitationKind) }
func (*Termination) encode(f plane.Family) []byte  { return dialects[f].header(terminationKind) }

func (d *dialect) header(k kind) []byte { return []byte{d.types[k], 0, 0, 0} }

// older lays out a message that holds just a group.
func (d *dialect) older(k kind, group netip.Addr) []byte {
	payload := make([]byte, d.groupOffset, d.olderSize())
	payload[0] = d.types[k]
	return appendAddresses(payload, group)
}

func appendAddresses(payload []byte, addresses ...netip.Addr) []byte {
	for _, address := range addresses {
		payload = append(payload, address.AsSlice()...)
	}
	return payload
}

func appendUint16(payload []byte, value int) []byte {
	return binary.BigEndian.AppendUint16(payload, uint16(min(value, math.MaxUint16)))
}

// seconds rounds up.
func seconds(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }
