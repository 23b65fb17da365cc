package station

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// ICMPv6 types.
const (
	echoRequest6, echoReply6                    = 128, 129
	mldQuery, mldReport, mldV2Report            = 130, 131, 143
	neighborSolicitation, neighborAdvertisement = 135, 136
)

const (
	// targetedLen is the length of a message that ends in an address: MLDv1's, and
	// neighbour discovery's without options.
	targetedLen = 24
	// discoveryHopLimit shows that a message has crossed no router (RFC 4861 section 7.1).
	discoveryHopLimit            = 255
	optionSourceMAC              = 1
	optionTargetMAC              = 2
	optionUnit                   = 8
	flagSolicited, flagOverrides = 0x40, 0x20
)

var (
	allNodes        = netip.IPv6LinkLocalAllNodes()
	allMLDv2Routers = netip.MustParseAddr("ff02::16")
)

// solicitedNode is the group in which an address is sought (RFC 4291 section 2.7.1).
func solicitedNode(address netip.Addr) netip.Addr {
	a := address.As16()
	return netip.AddrFrom16([16]byte{0xff, 0x02, 11: 0x01, 0xff, a[13], a[14], a[15]})
}

// receiveICMPv6 returns false for a message that is not the station's alone.
func (s *Station) receiveICMPv6(now time.Time, p plane.Packet, sender frame.MAC) bool {
	pseudo := frame.PseudoSum(p.Source, p.Destination, plane.ICMPv6, len(p.Payload))
	if len(p.Payload) < icmpLen || frame.Sum(p.Payload, pseudo) != 0xffff {
		return false
	}
	switch kind := p.Payload[0]; {
	case kind == echoRequest6 && !p.Destination.IsMulticast():
		s.sendICMP(echo(p, echoReply6), sender)
		return true
	case kind == neighborSolicitation || kind == neighborAdvertisement:
		s.receiveDiscovery(now, p, sender)
		return true
	case kind == mldQuery && s.ethernet() && s.isQueried(p) && now.Sub(s.reported) >= minReportInterval:
		s.reported = now
		s.reportGroups(len(p.Payload) == targetedLen)
	}
	return false
}

// receiveDiscovery follows RFC 4861 sections 7.1, 7.2.3 and 7.2.5.
func (s *Station) receiveDiscovery(now time.Time, p plane.Packet, sender frame.MAC) {
	if len(p.Payload) < targetedLen || p.TTL != discoveryHopLimit || p.Payload[1] != 0 {
		s.env.Drop(DropMalformed)
		return
	}
	mac, valid := linkAddressOption(p.Payload[targetedLen:], sender)
	switch target := netip.AddrFrom16([16]byte(p.Payload[icmpLen:])); {
	case !valid:
		s.env.Drop(DropMalformed)
	case p.Payload[0] == neighborAdvertisement:
		s.learn(now, target, mac)
	case !s.owns(target):
	case p.Source.IsUnspecified(): // another node is about to take our address
		s.advertise(target, allNodes, frame.MulticastMAC(allNodes))
	default:
		s.learn(now, p.Source, mac)
		s.advertise(target, p.Source, mac)
	}
}

// linkAddressOption returns the MAC among a message's options, or else the frame's sender.
func linkAddressOption(options []byte, sender frame.MAC) (mac frame.MAC, valid bool) {
	for mac = sender; len(options) > 0; options = options[optionUnit*int(options[1]):] {
		if len(options) < optionUnit || options[1] == 0 || optionUnit*int(options[1]) > len(options) {
			return mac, false
		}
		if options[0] == optionSourceMAC || options[0] == optionTargetMAC {
			mac = frame.MAC(options[2:])
		}
	}
	return mac, true
}

func (s *Station) solicitIPv6(source, target netip.Addr) {
	group := solicitedNode(target)
	s.sendICMP(plane.Packet{
		Source: source, Destination: group, Protocol: plane.ICMPv6, TTL: discoveryHopLimit,
		Payload: slices.Concat([]byte{neighborSolicitation, 7: 0}, target.AsSlice(), []byte{optionSourceMAC, 1}, s.mac[:]),
	}, frame.MulticastMAC(group))
}

// advertise leaves the Router flag clear, since the station forwards no unicast.
func (s *Station) advertise(target, destination netip.Addr, to frame.MAC) {
	flags := byte(flagOverrides)
	if !destination.IsMulticast() {
		flags |= flagSolicited
	}
	s.sendICMP(plane.Packet{
		Source: target, Destination: destination, Protocol: plane.ICMPv6, TTL: discoveryHopLimit,
		Payload: slices.Concat([]byte{neighborAdvertisement, 4: flags, 7: 0}, target.AsSlice(), []byte{optionTargetMAC, 1}, s.mac[:]),
	}, to)
}

// minReportInterval bounds the answers to a flood of queries.
const minReportInterval = 100 * time.Millisecond

func (s *Station) groups() []netip.Addr {
	groups := slices.Clone(s.config.Groups)
	for _, prefix := range s.config.Addresses {
		if group := solicitedNode(prefix.Addr()); prefix.Addr().Is6() && !slices.Contains(groups, group) {
			groups = append(groups, group)
		}
	}
	return groups
}

func (s *Station) isQueried(query plane.Packet) bool {
	if len(query.Payload) < targetedLen {
		return false
	}
	group := netip.AddrFrom16([16]byte(query.Payload[icmpLen:]))
	return group.IsUnspecified() || slices.Contains(s.groups(), group)
}

// reportGroups answers for all the station's groups (RFC 3810 section 6.3), in
// the older form if the querier asked in it.
func (s *Station) reportGroups(version1 bool) {
	send := func(to netip.Addr, message []byte) {
		s.sendICMP(plane.Packet{
			Source: s.sourceFor(to), Destination: to, Protocol: plane.ICMPv6, TTL: 1, RouterAlert: true, Payload: message,
		}, frame.MulticastMAC(to))
	}
	if version1 {
		for _, group := range s.groups() {
			send(group, append([]byte{mldReport, 7: 0}, group.AsSlice()...))
		}
		return
	}
	const modeIsExclude, recordsInLeastMTU = 2, 60
	for groups := range slices.Chunk(s.groups(), recordsInLeastMTU) {
		report := binary.BigEndian.AppendUint16([]byte{mldV2Report, 5: 0}, uint16(len(groups)))
		for _, group := range groups {
			report = append(append(report, modeIsExclude, 0, 0, 0), group.AsSlice()...)
		}
		send(allMLDv2Routers, report)
	}
}
