package station

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	arpLen               = 28
	arpRequest, arpReply = 1, 2

	icmp                   plane.Protocol = 1
	icmpLen                               = 8
	echoRequest, echoReply                = 8, 0
	defaultTTL                            = 64
)

// arpPreamble is Ethernet, IPv4, their lengths, and the high byte of the operation.
var arpPreamble = []byte{0, 1, 8, 0, 6, 4, 0}

// receiveARP follows RFC 826.
func (s *Station) receiveARP(now time.Time, arp []byte) {
	if len(arp) < arpLen || !bytes.HasPrefix(arp, arpPreamble) {
		s.env.Drop(DropMalformed)
		return
	}
	mac, sender, target := frame.MAC(arp[8:]), netip.AddrFrom4([4]byte(arp[14:])), netip.AddrFrom4([4]byte(arp[24:]))
	s.learn(now, sender, mac)
	if arp[len(arpPreamble)] == arpRequest && s.owns(target) && !isGroup(mac) {
		s.sendARP(arpReply, target, sender, mac)
	}
}

func (s *Station) sendARP(operation byte, sender, target netip.Addr, to frame.MAC) {
	var targetMAC frame.MAC
	if operation == arpReply {
		targetMAC = to
	}
	s.env.Transmit(slices.Concat(frame.AppendEthernet(nil, to, s.mac, frame.TypeARP),
		arpPreamble, []byte{operation}, s.mac[:], sender.AsSlice(), targetMAC[:], target.AsSlice()))
}

// receiveICMP answers a ping, and returns false for anything else.
func (s *Station) receiveICMP(p plane.Packet, sender frame.MAC) bool {
	if len(p.Payload) < icmpLen || p.Payload[0] != echoRequest || frame.Sum(p.Payload, 0) != 0xffff {
		return false
	}
	s.sendICMP(echo(p, echoReply), sender)
	return true
}

// echo is the reply to a ping. It returns by the neighbour that brought the request.
func echo(request plane.Packet, kind byte) plane.Packet {
	return plane.Packet{
		Source: request.Destination, Destination: request.Source, Protocol: request.Protocol, TTL: defaultTTL,
		Payload: append([]byte{kind, 0, 0, 0}, request.Payload[4:]...),
	}
}

// sendICMP fills in the checksum of an ICMP or ICMPv6 message.
func (s *Station) sendICMP(p plane.Packet, to frame.MAC) {
	var pseudo uint16
	if p.Protocol == plane.ICMPv6 {
		pseudo = frame.PseudoSum(p.Source, p.Destination, p.Protocol, len(p.Payload))
	}
	binary.BigEndian.PutUint16(p.Payload[2:], ^frame.Sum(p.Payload, pseudo))
	s.transmit(p, to)
}
