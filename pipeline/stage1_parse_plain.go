package pipeline

import (
	"encoding/binary"
	"slices"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// plainHead covers both families' headers, so that reading them needs no bounds check.
const plainHead = frame.EthernetLen + frame.IPv6Len

// parsePlain is a short cut for what nearly all data is: untagged Ethernet frames
// of one UDP datagram without options, between addresses that are plainly
// routable. It returns how many frames it took, and leaves the next to parse.
func (v *vector) parsePlain(own [6]byte, frames []dataplane.Frame) int {
	first := len(v.packets)
	v.packets = slices.Grow(v.packets, len(frames))
	packets, ownMAC := v.packets[first:][:len(frames)], uint64(binary.LittleEndian.Uint32(own[:]))|uint64(binary.LittleEndian.Uint16(own[4:]))<<32
	n, states := 0, dataplane.ChecksumComplete
	for ; n < len(frames); n++ {
		f, p := &frames[n], &packets[n]
		data := f.Data
		if len(data) < plainHead || f.Tagged || f.SegmentSize != 0 {
			break
		}
		head := (*[plainHead]byte)(data)
		ip, length := head[frame.EthernetLen:], 0
		if etherType := binary.BigEndian.Uint16(head[12:]); etherType == frame.TypeIPv4 && ip[0] == 0x45 {
			a, b, group := binary.BigEndian.Uint64(ip), binary.BigEndian.Uint64(ip[8:]), uint64(binary.BigEndian.Uint32(ip[16:]))
			const low = 1<<32 - 1
			length = int(uint16(a >> 32))
			if plane.Protocol(ip[9]) != plane.UDP || length < frame.IPv4Len || frame.Fold(a>>32+a&low+b>>32+b&low+group) != 0xffff ||
				group-0xe0000100 >= 1<<28-0x100 || ip[12]-1 >= 223 || ip[12] == 127 || ip[12] == 169 {
				break
			}
			p.key.source, p.key.group, p.ttl = address{low: mappedPrefix | b&low}, address{low: mappedPrefix | group}, ip[8]
		} else {
			length = frame.IPv6Len + int(binary.BigEndian.Uint16(ip[4:]))
			if etherType != frame.TypeIPv6 || ip[0]>>4 != 6 || plane.Protocol(ip[6]) != plane.UDP || ip[24] != 0xff || ip[25]&0x0f <= 2 || ip[8]-1 >= 0xfd {
				break
			}
			p.key.source, p.key.group, p.ttl = addressAt(ip[8:]), addressAt(ip[24:]), ip[7]
		}
		if frame.EthernetLen+length > len(data) || binary.LittleEndian.Uint64(head[6:])<<16 == ownMAC<<16 {
			break
		}
		// lookup sets the other fields.
		p.frame, p.fate, p.replayed = data[:frame.EthernetLen+length], dropNone, false
		states |= f.Checksum
	}
	v.packets = v.packets[:first+n]
	if states == dataplane.ChecksumComplete {
		return n
	}
	for i := range frames[:n] {
		if f := &frames[i]; f.Checksum != dataplane.ChecksumComplete {
			packets[i].completeChecksum(f, 0)
		}
	}
	return n
}
