package frame

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/drlbrouter/drlbrouter/plane"
)

func TestPacketRoundTrip(t *testing.T) {
	g := newGenerator()
	for n := range 2000 {
		want := g.packet([]plane.Protocol{plane.UDP, plane.PIM, plane.IGMP, plane.ICMPv6}[n%4], 200)
		before := n % 15 // whatever the buffer holds already
		got, err := ParsePacket(AppendPacket(g.bytes(before), want)[before:])
		wantPacket(t, got, err, want)
	}
}

func TestAppendPacketAgreesWithGopacket(t *testing.T) {
	g := newGenerator()
	for range 500 {
		p := g.packet(plane.UDP, 200)
		p.RouterAlert = false
		var ip interface {
			gopacket.NetworkLayer
			gopacket.SerializableLayer
		} = &layers.IPv6{
			Version: 6, TrafficClass: p.TrafficClass, HopLimit: p.TTL, NextHeader: layers.IPProtocolUDP,
			SrcIP: p.Source.AsSlice(), DstIP: p.Destination.AsSlice(),
		}
		if p.Source.Is4() {
			ip = &layers.IPv4{
				Version: 4, TOS: p.TrafficClass, TTL: p.TTL, Protocol: layers.IPProtocolUDP,
				SrcIP: p.Source.AsSlice(), DstIP: p.Destination.AsSlice(),
			}
		}
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.SourcePort), DstPort: layers.UDPPort(p.DestinationPort)}
		want := gopacket.NewSerializeBuffer()
		err := errors.Join(udp.SetNetworkLayerForChecksum(ip),
			gopacket.SerializeLayers(want, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(p.Payload)))
		if got := AppendPacket(nil, p); err != nil || !bytes.Equal(got, want.Bytes()) {
			t.Fatalf("got %x, want %x (%v)", got, want.Bytes(), err)
		}
	}
}

func TestParsePacketChecksUDP(t *testing.T) {
	offloaded := ipv6(17, "0001 0002 0009 0000 aa")
	binary.BigEndian.PutUint16(offloaded[IPv6Len+udpChecksumOffset:], PseudoSum(source6, group6, plane.UDP, 9))
	for name, test := range map[string]struct {
		ip   []byte
		want error
	}{
		"IPv4 without a checksum": {ipv4(0, "", 17, "0001 0002 0009 0000 aa"), nil},
		"bytes after the length":  {ipv4(0, "", 17, "0001 0002 0009 0000 aabb"), nil},
		"left to offload":         {offloaded, nil},
		"IPv6 without a checksum": {ipv6(17, "0001 0002 0009 0000 aa"), ErrChecksum},
		"wrong checksum":          {ipv4(0, "", 17, "0001 0002 0009 0001 aa"), ErrChecksum},
		"short header":            {ipv4(0, "", 17, "0001 0002 0007 00"), ErrMalformed},
		"length too small":        {ipv4(0, "", 17, "0001 0002 0007 0000"), ErrMalformed},
		"length too large":        {ipv4(0, "", 17, "0001 0002 000a 0000 aa"), ErrMalformed},
		"fragment":                {ipv4(moreFragments, "", 17, "0001 0002 0008 0000"), ErrFragment},
	} {
		p, err := ParsePacket(test.ip)
		if !errors.Is(err, test.want) || err == nil && (p.SourcePort != 1 || p.DestinationPort != 2 || !bytes.Equal(p.Payload, unhex("aa"))) {
			t.Errorf("%s: got %+v and %v, want %v", name, p, err, test.want)
		}
	}
}

func TestIsControl(t *testing.T) {
	for name, test := range map[string]struct {
		ip   []byte
		want bool
	}{
		"IPv4 PIM":         {ipv4(0, "", 103, ""), true},
		"IPv6 PIM":         {ipv6(103, ""), true},
		"IGMP":             {ipv4(0, "", 2, ""), true},
		"MLD":              {ipv6(0, "3a00 05020000 0100 8f"), true},
		"router discovery": {ipv6(58, "97"), true},
		"UDP":              {ipv4(0, "", 17, ""), false},
		"IGMP in IPv6":     {ipv6(2, "11"), false},
		"MLD in IPv4":      {ipv4(0, "", 58, "82"), false},
		"ping":             {ipv6(58, "80"), false},
		"empty ICMPv6":     {ipv6(58, ""), false},
		"later fragment":   {ipv6(44, "3a00 0008 00000007 82"), false},
	} {
		if h, err := ParseHeader(test.ip); err != nil || IsControl(&h, test.ip) != test.want {
			t.Errorf("%s: want %v (%v)", name, test.want, err)
		}
	}
}

func TestPacketTooBigFitsTheLeastMTU(t *testing.T) {
	from := netip.MustParseAddr("2001:db8::2")
	large := AppendPacket(nil, plane.Packet{Source: source6, Destination: group6, Protocol: plane.UDP, Payload: newGenerator().bytes(2000)})
	for mtu, want := range map[int]string{1400: "00000578", 576: "00000500"} {
		p := PacketTooBig(from, large, mtu)
		if p.Source != from || p.Destination != source6 || len(AppendPacket(nil, p)) != MinIPv6MTU ||
			!bytes.HasPrefix(p.Payload, unhex("0200")) || !bytes.Equal(p.Payload[4:8], unhex(want)) || !bytes.HasPrefix(large, p.Payload[8:]) ||
			obviousSum(p.Payload, PseudoSum(from, source6, plane.ICMPv6, len(p.Payload))) != 0xffff {
			t.Errorf("for an MTU of %d, got %+v", mtu, p)
		}
	}
}
