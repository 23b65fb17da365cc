package message

import (
	"encoding/binary"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

const nullRegisterBit = 1 << 30

// register reads only the addresses of the inner packet; the forwarding plane checks the rest.
func (r *reader) register() *Register {
	m := &Register{Null: r.uint32()&nullRegisterBit != 0}
	packet := r.rest
	innerVersion, beforeAddresses := uint8(6), 8
	if r.is4 {
		innerVersion, beforeAddresses = 4, 12
	}
	r.take(beforeAddresses)
	m.Source, m.Group = r.address(r.is4), r.address(r.is4)
	switch {
	case r.failed:
	case !m.Null && packet[0]>>4 != innerVersion:
		r.fail()
	case !m.Null:
		m.Packet = packet
	case !nullRegisterIsIntact(m, packet):
		r.fail()
	}
	return m
}

// nullRegisterIsIntact checks the dummy header's checksum, if it has one (RFC 7761 section 4.9.3).
func nullRegisterIsIntact(m *Register, packet []byte) bool {
	if m.Source.Is4() {
		return binary.BigEndian.Uint16(packet[10:]) == 0 || frame.Sum(packet[:frame.IPv4Len], 0) == 0xffff
	}
	dummy := packet[frame.IPv6Len:]
	return len(dummy) != headerSize || sum(dummy, m.Source, m.Group) == 0xffff
}

func (w *writer) register(m *Register) {
	w.uint32(flag[uint32](m.Null, nullRegisterBit))
	if !m.Null {
		w.bytes(m.Packet...)
		return
	}
	dummy := plane.Packet{Source: m.Source, Destination: m.Group, Protocol: plane.PIM, TTL: 1}
	if m.Source.Is6() {
		dummy.Payload = make([]byte, headerSize)
		binary.BigEndian.PutUint16(dummy.Payload[2:], ^sum(dummy.Payload, m.Source, m.Group))
	}
	*w = frame.AppendPacket(*w, dummy)
}
