package message

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// The encoded addresses of RFC 7761 section 4.9.1, and plain numbers.

const (
	familyIPv4     = 1
	familyIPv6     = 2
	nativeEncoding = 0

	bidirectionalBit = 0x80
	adminScopeBit    = 0x01

	sparseBit   = 0x04
	wildcardBit = 0x02
	rptBit      = 0x01
)

func addressSize(is4 bool) int {
	if is4 {
		return 4
	}
	return 16
}

func unicastSize(address netip.Addr) int { return 2 + addressSize(address.Is4()) }

// maskedSize is the size of an Encoded-Group or Encoded-Source address.
func maskedSize(address netip.Addr) int { return 4 + addressSize(address.Is4()) }

// reader consumes a message. After a fault it returns zeros, and failed is set.
type reader struct {
	rest   []byte
	is4    bool
	failed bool
}

func (r *reader) more() bool { return len(r.rest) > 0 }

func (r *reader) fail() { r.rest, r.failed = nil, true }

// take returns nil if the bytes are not there.
func (r *reader) take(size int) []byte {
	if len(r.rest) < size {
		r.fail()
		return nil
	}
	taken := r.rest[:size:size]
	r.rest = r.rest[size:]
	return taken
}

func (r *reader) number(size int) (value uint32) {
	for _, octet := range r.take(size) {
		value = value<<8 | uint32(octet)
	}
	return value
}

func (r *reader) uint8() uint8           { return uint8(r.number(1)) }
func (r *reader) uint16() uint16         { return uint16(r.number(2)) }
func (r *reader) uint32() uint32         { return r.number(4) }
func (r *reader) seconds() time.Duration { return time.Duration(r.uint16()) * time.Second }

func (r *reader) address(is4 bool) netip.Addr {
	address, _ := netip.AddrFromSlice(r.take(addressSize(is4)))
	return address
}

// anyFamily reads an address's family and encoding, and reports whether it is IPv4.
func (r *reader) anyFamily() bool {
	family, encoding := r.uint8(), r.uint8()
	if (family != familyIPv4 && family != familyIPv6) || encoding != nativeEncoding {
		r.fail()
	}
	return family == familyIPv4
}

func (r *reader) ownFamily() {
	if r.anyFamily() != r.is4 {
		r.fail()
	}
}

func (r *reader) unicast() netip.Addr {
	r.ownFamily()
	return r.address(r.is4)
}

func (r *reader) masked() (flags uint8, prefix netip.Prefix) {
	r.ownFamily()
	flags, bits := r.uint8(), r.uint8()
	if prefix = netip.PrefixFrom(r.address(r.is4), int(bits)); !prefix.IsValid() {
		r.fail()
	}
	return flags, prefix
}

func (r *reader) group() Group {
	flags, prefix := r.masked()
	return Group{Prefix: prefix, Bidirectional: flags&bidirectionalBit != 0, AdminScope: flags&adminScopeBit != 0}
}

type writer []byte

func (w *writer) bytes(octets ...byte) { *w = append(*w, octets...) }
func (w *writer) uint16(value uint16)  { *w = binary.BigEndian.AppendUint16(*w, value) }
func (w *writer) uint32(value uint32)  { *w = binary.BigEndian.AppendUint32(*w, value) }

func (w *writer) seconds(duration time.Duration) {
	w.uint16(uint16(min(duration, Forever) / time.Second))
}

func (w *writer) address(address netip.Addr) {
	octets := address.As16()
	w.bytes(octets[len(octets)-addressSize(address.Is4()):]...)
}

func (w *writer) family(address netip.Addr) {
	if address.Is4() {
		w.bytes(familyIPv4, nativeEncoding)
	} else {
		w.bytes(familyIPv6, nativeEncoding)
	}
}

func (w *writer) unicast(address netip.Addr) {
	w.family(address)
	w.address(address)
}

func (w *writer) masked(flags uint8, address netip.Addr, bits int) {
	w.family(address)
	w.bytes(flags, byte(bits))
	w.address(address)
}

func (w *writer) group(group Group) {
	flags := flag[uint8](group.Bidirectional, bidirectionalBit) | flag[uint8](group.AdminScope, adminScopeBit)
	w.masked(flags, group.Prefix.Addr(), group.Prefix.Bits())
}

func (w *writer) singleGroup(group netip.Addr) { w.masked(0, group, group.BitLen()) }

func flag[T uint8 | uint16 | uint32](set bool, bit T) T {
	if set {
		return bit
	}
	return 0
}
