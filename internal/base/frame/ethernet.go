// Package frame reads, builds and rewrites Ethernet frames and IP packets for
// the forwarding planes. What the pipeline calls for data packets allocates
// nothing.
package frame

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/plane"
)

// EthernetLen is the length of an untagged Ethernet header.
const EthernetLen = 14

// The EtherTypes that the router tells apart.
const (
	TypeIPv4        uint16 = 0x0800
	TypeARP         uint16 = 0x0806
	TypeVLAN        uint16 = 0x8100
	TypeIPv6        uint16 = 0x86dd
	TypeServiceVLAN uint16 = 0x88a8
)

// MAC is an Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// MulticastMAC maps a group to its Ethernet address (RFC 1112 section 6.4,
// RFC 2464 section 7).
func MulticastMAC(group netip.Addr) MAC {
	a := group.As16()
	if group.Is4() {
		return MAC{0x01, 0x00, 0x5e, a[13] & 0x7f, a[14], a[15]}
	}
	return MAC{0x33, 0x33, a[12], a[13], a[14], a[15]}
}

// TypeOf returns the EtherType of an IP family.
func TypeOf(family plane.Family) uint16 {
	if family == plane.IPv4 {
		return TypeIPv4
	}
	return TypeIPv6
}

// AppendEthernet appends an Ethernet header.
func AppendEthernet(b []byte, destination, source MAC, etherType uint16) []byte {
	b = append(b, destination[:]...)
	b = append(b, source[:]...)
	return binary.BigEndian.AppendUint16(b, etherType)
}
