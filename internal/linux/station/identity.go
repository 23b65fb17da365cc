package station

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
)

var broadcast = frame.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

const groupBit, localBit = 0x01, 0x02

func isGroup(mac frame.MAC) bool { return mac[0]&groupBit != 0 }

func etherType(data []byte) uint16 { return binary.BigEndian.Uint16(data[frame.EthernetLen-2:]) }

// ChooseMAC returns a locally administered address. It follows from the
// station's addresses, so that a restarted router is the same neighbour, and is
// random if there are none.
func ChooseMAC(addresses []netip.Prefix) frame.MAC {
	sum := sha256.Sum256(fmt.Append(nil, addresses))
	if len(addresses) == 0 {
		_, _ = rand.Read(sum[:])
	}
	sum[0] = sum[0]&^groupBit | localBit
	return frame.MAC(sum[:])
}

// WithLinkLocal returns the addresses with an IPv6 link-local one among them,
// made from the MAC if need be (RFC 4291 appendix A).
func WithLinkLocal(addresses []netip.Prefix, mac frame.MAC) []netip.Prefix {
	if slices.ContainsFunc(addresses, func(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsLinkLocalUnicast() }) {
		return addresses
	}
	linkLocal := [16]byte{0xfe, 0x80, 8: mac[0] ^ localBit, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]}
	return append(slices.Clip(addresses), netip.PrefixFrom(netip.AddrFrom16(linkLocal), 64))
}
