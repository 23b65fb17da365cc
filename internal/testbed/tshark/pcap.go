package tshark

import (
	"bytes"
	"errors"
	"io"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Write puts packets in a temporary capture, and returns its path.
func Write(t testing.TB, packets []plane.Packet) string {
	t.Helper()
	var capture bytes.Buffer
	writer := pcapgo.NewWriter(&capture)
	must(t, writer.WriteFileHeader(math.MaxUint16, layers.LinkTypeRaw))
	for _, p := range packets {
		data := serialize(t, p)
		must(t, writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(data), Length: len(data)}, data))
	}
	file := filepath.Join(t.TempDir(), "sent.pcap")
	must(t, os.WriteFile(file, capture.Bytes(), 0o600))
	return file
}

func serialize(t testing.TB, p plane.Packet) []byte {
	t.Helper()
	source, destination, protocol := p.Source.AsSlice(), p.Destination.AsSlice(), layers.IPProtocol(p.Protocol)
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: p.TTL, Protocol: protocol, SrcIP: source, DstIP: destination}
	if p.Source.Is6() {
		ip = &layers.IPv6{Version: 6, HopLimit: p.TTL, NextHeader: protocol, SrcIP: source, DstIP: destination}
	}
	stack := []gopacket.SerializableLayer{ip}
	if p.Protocol == plane.UDP {
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.SourcePort), DstPort: layers.UDPPort(p.DestinationPort)}
		must(t, udp.SetNetworkLayerForChecksum(ip))
		stack = append(stack, udp)
	}
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	must(t, gopacket.SerializeLayers(buffer, options, append(stack, gopacket.Payload(p.Payload))...))
	return buffer.Bytes()
}

// readPackets returns one packet for each frame; a zero one if it is not IP.
func readPackets(t testing.TB, file string) []plane.Packet {
	t.Helper()
	capture, err := os.ReadFile(file)
	must(t, err)
	reader, err := pcapgo.NewReader(bytes.NewReader(capture))
	must(t, err)
	// Some captures hold frames longer than their header admits.
	reader.SetSnaplen(math.MaxInt32)
	var packets []plane.Packet
	for {
		data, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		}
		must(t, err)
		packets = append(packets, takeApart(gopacket.NewPacket(data, reader.LinkType(), gopacket.Default)))
	}
}

func takeApart(frame gopacket.Packet) plane.Packet {
	var p plane.Packet
	if ip := frame.NetworkLayer(); ip != nil {
		p.Source, _ = netip.AddrFromSlice(ip.NetworkFlow().Src().Raw())
		p.Destination, _ = netip.AddrFromSlice(ip.NetworkFlow().Dst().Raw())
		p.Payload = ip.LayerPayload()
	}
	if udp := frame.Layer(layers.LayerTypeUDP); udp != nil && len(udp.LayerContents())+len(udp.LayerPayload()) == len(p.Payload) {
		p.Payload = udp.LayerPayload()
	}
	return p
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
