package pim

import "encoding/binary"

// A Register tunnel carries the DSCP and ECN bits across (RFC 7761 sections 4.4.1 and 4.4.2).

const (
	ecnBits          = 0x03
	smallestIPHeader = 20
)

func isIPv4(packet []byte) bool { return packet[0]>>4 == 4 }

func trafficClassOf(packet []byte) uint8 {
	switch {
	case len(packet) < smallestIPHeader:
		return 0
	case isIPv4(packet):
		return packet[1]
	default:
		return packet[0]<<4 | packet[1]>>4
	}
}

// copyCongestionMark passes Congestion Experienced on to a packet that can carry it.
func copyCongestionMark(packet []byte, outer uint8) {
	if outer&ecnBits != ecnBits || trafficClassOf(packet)&ecnBits == 0 {
		return
	}
	if !isIPv4(packet) {
		packet[1] |= ecnBits << 4
		return
	}
	// RFC 1624's update of the header checksum.
	added := uint32(ecnBits &^ packet[1])
	packet[1] |= ecnBits
	sum := uint32(^binary.BigEndian.Uint16(packet[10:])) + added
	binary.BigEndian.PutUint16(packet[10:], ^uint16(sum+sum>>16))
}
