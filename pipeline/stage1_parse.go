package pipeline

import (
	"encoding/binary"
	"errors"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// parse adds a frame's packets to the vector, and passes control packets to the sink.
func (v *vector) parse(link *Link, f *dataplane.Frame) {
	data := f.Data
	switch {
	case f.Tagged:
		v.reject(dropTagged)
		return
	case !link.Ethernet:
		data = v.withHeadroom(data)
	case len(data) <= frame.EthernetLen:
		v.reject(dropMalformed)
		return
	default:
		if fate := checkEthernet(data, link.ownSource()); fate != dropNone {
			v.reject(fate)
			return
		}
	}
	if p := v.parseIP(f, data); p.fate == fateControl {
		v.control(p)
	} else if f.SegmentSize != 0 && p.fate == dropNone {
		v.segment(*p, int(f.SegmentSize))
	}
}

func (v *vector) reject(fate fate) { v.packets = append(v.packets, packet{fate: fate}) }

func checkEthernet(data []byte, own [6]byte) fate {
	switch etherType, version := binary.BigEndian.Uint16(data[12:]), data[frame.EthernetLen]>>4; {
	case [6]byte(data[6:]) == own:
		return dropOwnFrame
	case etherType == frame.TypeIPv4 && version == 4, etherType == frame.TypeIPv6 && version == 6:
		return dropNone
	case etherType == frame.TypeIPv4, etherType == frame.TypeIPv6:
		return dropMalformed
	case etherType == frame.TypeVLAN, etherType == frame.TypeServiceVLAN:
		return dropTagged
	}
	return dropNotMulticast
}

// parseIP adds the packet that follows an Ethernet header, or the room for one.
func (v *vector) parseIP(f *dataplane.Frame, data []byte) *packet {
	v.packets = append(v.packets, packet{})
	p := &v.packets[len(v.packets)-1]
	p.frame = data
	p.parseAny()
	if f.Checksum != dataplane.ChecksumComplete && f.SegmentSize == 0 && !p.fate.isDrop() {
		p.completeChecksum(f, len(data)-len(f.Data))
	}
	return p
}

func (p *packet) parseAny() {
	h, err := frame.ParseHeader(p.ip())
	if err != nil {
		p.key, p.ttl, p.fate = flowKey{}, 0, fateOf(err)
		return
	}
	p.frame = p.frame[:frame.EthernetLen+h.Length]
	p.key, p.ttl = keyOf(plane.Flow{Source: h.Source, Group: h.Destination}), h.TTL
	switch {
	case !h.Destination.IsMulticast():
		p.fate = dropNotMulticast
	case frame.IsControl(&h, p.ip()):
		p.fate = fateControl
	case !plane.Routable(h.Destination):
		p.fate = dropLinkScope
	// RFC 1812 section 5.3.7, RFC 3927 section 2.7 and RFC 4291 section 2.5.6.
	case !h.Source.IsGlobalUnicast():
		p.fate = dropBadSource
	}
}

func fateOf(err error) fate {
	if errors.Is(err, frame.ErrChecksum) {
		return dropChecksum
	}
	return dropMalformed
}

// completeChecksum does what the sender left to offload. The frame's offsets are
// short by the headroom that was added.
func (p *packet) completeChecksum(f *dataplane.Frame, headroom int) {
	start := headroom + int(f.ChecksumStart)
	switch {
	case f.Checksum == dataplane.ChecksumUnknown:
		frame.CompleteChecksum(p.ip())
	case start < frame.EthernetLen+frame.IPv4Len || start+int(f.ChecksumOffset)+2 > len(p.frame) ||
		p.ip()[0]>>4 == 6 && start < frame.EthernetLen+frame.IPv6Len:
		p.fate = dropMalformed
	default:
		frame.Finish(p.frame[start:], int(f.ChecksumOffset))
	}
}

// segment replaces the vector's last packet with the datagrams that it holds.
func (v *vector) segment(whole packet, size int) {
	v.packets = v.packets[:len(v.packets)-1]
	if cap(v.scratch) < len(whole.frame) {
		v.scratch = make([]byte, len(whole.frame))
	}
	if !frame.Segment(v.scratch, whole.ip(), size, func(datagram []byte) {
		v.packets = append(v.packets, packet{key: whole.key, ttl: whole.ttl, frame: v.withHeadroom(datagram)})
	}) {
		v.reject(dropMalformed)
	}
}
