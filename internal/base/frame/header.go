package frame

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/plane"
)

// The lengths of headers without options.
const (
	IPv4Len = 20
	IPv6Len = 40
	UDPLen  = 8
)

// Why a packet cannot be read.
var (
	ErrMalformed = errors.New("malformed IP packet")
	ErrChecksum  = errors.New("wrong checksum")
	ErrFragment  = errors.New("fragment of an IP packet")
)

// The IPv4 flags and fragment offset.
const (
	dontFragment  = 0x4000
	moreFragments = 0x2000
	offsetBits    = 0x1fff
	fragmentBits  = moreFragments | offsetBits
)

// The IPv6 extension headers that ParseHeader steps over.
const (
	hopByHop           plane.Protocol = 0
	routingHeader      plane.Protocol = 43
	fragmentHeader     plane.Protocol = 44
	destinationOptions plane.Protocol = 60

	fragmentHeaderLen = 8
)

// The options that the router reads or writes.
const (
	optionEnd          = 0
	optionNop          = 1
	optionCopied       = 0x80 // the flag of options that go into every fragment
	optionRouterAlert  = 0x94 // RFC 2113
	option6Pad1        = 0
	option6PadN        = 1
	option6RouterAlert = 5 // RFC 2711
)

// Header is an IP header with its options or extension headers.
type Header struct {
	Source, Destination netip.Addr
	// Protocol is that of the payload, after any extension headers.
	Protocol     plane.Protocol
	TTL          uint8
	TrafficClass uint8
	RouterAlert  bool
	// The payload is packet[PayloadOffset:Length]; anything after it is padding.
	PayloadOffset, Length int

	id             uint32
	fragmentOffset int
	moreFragments  bool
}

// fragmented reports whether the packet is one of several fragments.
func (h *Header) fragmented() bool { return h.moreFragments || h.fragmentOffset != 0 }

// ParseHeader reads the header of an IP packet of either family. A packet that
// it accepts, cut to Length, is what this package calls valid.
func ParseHeader(ip []byte) (Header, error) {
	switch {
	case len(ip) >= IPv4Len && ip[0]>>4 == 4:
		return parseIPv4(ip)
	case len(ip) >= IPv6Len && ip[0]>>4 == 6:
		return parseIPv6(ip)
	}
	return Header{}, ErrMalformed
}

func parseIPv4(ip []byte) (Header, error) {
	flags := binary.BigEndian.Uint16(ip[6:])
	h := Header{
		Source:         netip.AddrFrom4([4]byte(ip[12:])),
		Destination:    netip.AddrFrom4([4]byte(ip[16:])),
		Protocol:       plane.Protocol(ip[9]),
		TTL:            ip[8],
		TrafficClass:   ip[1],
		PayloadOffset:  int(ip[0]&0x0f) * 4,
		Length:         int(binary.BigEndian.Uint16(ip[2:])),
		id:             uint32(binary.BigEndian.Uint16(ip[4:])),
		fragmentOffset: int(flags&offsetBits) * 8,
		moreFragments:  flags&moreFragments != 0,
	}
	if h.PayloadOffset < IPv4Len || h.Length < h.PayloadOffset || h.Length > len(ip) {
		return Header{}, ErrMalformed
	}
	if Sum(ip[:h.PayloadOffset], 0) != 0xffff {
		return Header{}, ErrChecksum
	}
	for rest := ip[IPv4Len:h.PayloadOffset]; len(rest) > 0 && rest[0] != optionEnd; {
		n := optionLen(rest)
		if n == 0 {
			return Header{}, ErrMalformed
		}
		h.RouterAlert = h.RouterAlert || rest[0] == optionRouterAlert
		rest = rest[n:]
	}
	return h, nil
}

// optionLen returns the length of the first IPv4 option, or 0 if it is malformed.
func optionLen(options []byte) int {
	if options[0] == optionNop {
		return 1
	}
	if len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
		return 0
	}
	return int(options[1])
}

func parseIPv6(ip []byte) (Header, error) {
	h := Header{
		Source:        netip.AddrFrom16([16]byte(ip[8:])),
		Destination:   netip.AddrFrom16([16]byte(ip[24:])),
		Protocol:      plane.Protocol(ip[6]),
		TTL:           ip[7],
		TrafficClass:  uint8(binary.BigEndian.Uint16(ip) >> 4),
		PayloadOffset: IPv6Len,
		Length:        IPv6Len + int(binary.BigEndian.Uint16(ip[4:])),
	}
	// A mapped address would be taken for IPv4 further on (RFC 4942 section 2.2).
	if h.Length > len(ip) || h.Source.Is4In6() || h.Destination.Is4In6() {
		return Header{}, ErrMalformed
	}
	for isExtension(h.Protocol) && !h.fragmented() {
		rest := ip[h.PayloadOffset:h.Length]
		if len(rest) < 8 {
			return Header{}, ErrMalformed
		}
		n := fragmentHeaderLen
		if h.Protocol == fragmentHeader {
			h.fragmentOffset = int(binary.BigEndian.Uint16(rest[2:]) &^ 7)
			h.moreFragments = rest[3]&1 != 0
			h.id = binary.BigEndian.Uint32(rest[4:])
		} else if n += int(rest[1]) * 8; n > len(rest) {
			return Header{}, ErrMalformed
		}
		if h.Protocol == hopByHop {
			h.RouterAlert = hasRouterAlert(rest[2:n])
		}
		h.Protocol = plane.Protocol(rest[0])
		h.PayloadOffset += n
	}
	return h, nil
}

func isExtension(p plane.Protocol) bool {
	return p == hopByHop || p == routingHeader || p == fragmentHeader || p == destinationOptions
}

func hasRouterAlert(options []byte) bool {
	for i := 0; i+1 < len(options); i++ {
		if options[i] == option6RouterAlert {
			return true
		}
		if options[i] != option6Pad1 {
			i += 1 + int(options[i+1])
		}
	}
	return false
}
