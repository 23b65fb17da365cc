package frame

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

const testTTL = 9

var (
	epoch           = time.Unix(1e9, 0)
	source4, group4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("239.1.1.1")
	source6, group6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("ff1e::1")
)

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

// ipv4 and ipv6 put a right header before options and a payload in hexadecimal.
func ipv4(flags uint16, options string, protocol byte, payload string) []byte {
	header := fmt.Sprintf("4%x b8 0000 0007 %04x %02x %02x 0000", 5+len(unhex(options))/4, flags, testTTL, protocol)
	ip := slices.Concat(unhex(header), source4.AsSlice(), group4.AsSlice(), unhex(options+payload))
	seal(ip)
	return ip
}

func ipv6(next byte, payload string) []byte {
	header := fmt.Sprintf("6b80 0000 %04x %02x %02x", len(unhex(payload)), next, testTTL)
	return slices.Concat(unhex(header), source6.AsSlice(), group6.AsSlice(), unhex(payload))
}

// patched returns a copy with other bytes at an offset.
func patched(ip []byte, at int, text string) []byte {
	ip = slices.Clone(ip)
	copy(ip[at:], unhex(text))
	return ip
}

// collect returns a function to emit to, which keeps copies in a list.
func collect(list *[][]byte) func([]byte) {
	return func(ip []byte) { *list = append(*list, slices.Clone(ip)) }
}

func wantPacket(t *testing.T, got plane.Packet, err error, want plane.Packet) {
	t.Helper()
	got.Payload, want.Payload = append([]byte{}, got.Payload...), append([]byte{}, want.Payload...)
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v (%v), want %+v", got, err, want)
	}
}

// generator gives the same values in every run.
type generator struct{ *rand.Rand }

func newGenerator() generator { return generator{rand.New(rand.NewPCG(8775, 1))} }

func (g generator) bytes(length int) []byte {
	b := make([]byte, length)
	for i := range b {
		b[i] = byte(g.Uint32())
	}
	return b
}

func (g generator) packet(protocol plane.Protocol, mostPayload int) plane.Packet {
	p := plane.Packet{
		Protocol: protocol, TTL: uint8(g.Uint32()), TrafficClass: uint8(g.Uint32()),
		RouterAlert: g.IntN(2) == 0, Payload: g.bytes(g.IntN(mostPayload + 1)),
	}
	size := []int{4, 16}[g.IntN(2)]
	p.Source, _ = netip.AddrFromSlice(g.bytes(size))
	p.Destination, _ = netip.AddrFromSlice(g.bytes(size))
	if protocol == plane.UDP {
		p.SourcePort, p.DestinationPort = uint16(g.Uint32()), uint16(g.Uint32())
	}
	return p
}
