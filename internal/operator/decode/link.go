package decode

import (
	"encoding/binary"

	"github.com/google/gopacket/layers"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
)

const (
	// linkTypeLinuxSLL2 is what "tcpdump -i any" writes. gopacket has no layer
	// for it, and keeps only the low byte of its number.
	linkTypeLinuxSLL2 layers.LinkType = 276 & 0xff
	// linkTypeOldRaw is raw IP by the number that Linux has for it.
	linkTypeOldRaw layers.LinkType = 12

	noEtherType        = -1
	typeOldServiceVLAN = 0x9100
	vlanTagLen         = 4
	vlanIDBits         = 0x0fff
)

var linkHeaders = map[layers.LinkType]struct{ length, etherTypeOffset int }{
	layers.LinkTypeEthernet: {frame.EthernetLen, 12},
	layers.LinkTypeLinuxSLL: {16, 14},
	linkTypeLinuxSLL2:       {20, 0},
	layers.LinkTypeRaw:      {0, noEtherType},
	linkTypeOldRaw:          {0, noEtherType},
	layers.LinkTypeIPv4:     {0, noEtherType},
	layers.LinkTypeIPv6:     {0, noEtherType},
	layers.LinkTypeNull:     {4, noEtherType},
	layers.LinkTypeLoop:     {4, noEtherType},
}

// stripLink returns a frame's IP packet, if it has one, and its VLANs, outermost first.
func stripLink(link layers.LinkType, data []byte) (ip []byte, vlans []uint16, known bool) {
	header, known := linkHeaders[link]
	if !known || len(data) < header.length {
		return nil, nil, known
	}
	rest := data[header.length:]
	if header.etherTypeOffset == noEtherType {
		return rest, nil, true
	}
	for etherType := binary.BigEndian.Uint16(data[header.etherTypeOffset:]); len(rest) >= vlanTagLen; rest = rest[vlanTagLen:] {
		switch etherType {
		case frame.TypeIPv4, frame.TypeIPv6:
			return rest, vlans, true
		case frame.TypeVLAN, frame.TypeServiceVLAN, typeOldServiceVLAN:
			vlans = append(vlans, binary.BigEndian.Uint16(rest)&vlanIDBits)
			etherType = binary.BigEndian.Uint16(rest[2:])
		default:
			return nil, nil, true
		}
	}
	return nil, nil, true
}
