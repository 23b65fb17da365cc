package gmp

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

var senders = [...]netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("fe80::1")}

// randomMessages returns a message of every kind, with values that the wire holds exactly.
func randomMessages(random *rand.Rand, family plane.Family) []Message {
	d := &dialects[family]
	address := func(base [2]string) netip.Addr {
		bytes := netip.MustParseAddr(base[family]).AsSlice()
		bytes[len(bytes)-1] = byte(random.IntN(256))
		return d.address(bytes)
	}
	group := func() netip.Addr { return address([2]string{"239.1.1.0", "ff3e::"}) }
	sources := func() (list []netip.Addr) {
		for range random.IntN(4) {
			list = append(list, address([2]string{"198.51.100.0", "2001:db8::"}))
		}
		return list
	}
	modern := func(group netip.Addr, sources []netip.Addr) *Query {
		return &Query{
			Version: V3, Group: group, Sources: sources, Suppress: random.IntN(2) == 0, Robustness: random.IntN(8),
			MaxResponse: time.Duration(d.responseCode.decode(1+random.IntN(16<<d.responseCode-1))) * d.responseUnit,
			Interval:    time.Duration(byteCode.decode(random.IntN(256))) * time.Second,
		}
	}
	report := &Report{}
	for range 1 + random.IntN(4) {
		report.Records = append(report.Records, Record{Type: IsInclude + RecordType(random.IntN(6)), Group: group(), Sources: sources()})
	}
	messages := []Message{
		modern(netip.Addr{}, nil), modern(group(), sources()), report,
		&Query{Version: V2, MaxResponse: time.Duration(1+random.IntN(255)) * d.responseUnit},
		&Query{Version: V2, MaxResponse: time.Second, Group: group()},
		&OlderReport{Version: V2, Group: group()}, &Leave{Group: group()},
		&Advertisement{Interval: 20 * time.Second, QueryInterval: time.Duration(random.IntN(1<<16)) * time.Second, Robustness: random.IntN(9)},
		&Solicitation{}, &Termination{},
	}
	if family == plane.IPv4 {
		messages = append(messages, &Query{Version: V1}, &OlderReport{Version: V1, Group: group()})
	}
	return messages
}

func decodePacket(p plane.Packet) (Message, error) { return Decode(p.Payload, p.Source, p.Destination) }

func TestRoundTrip(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for n := range 1000 {
		for _, m := range randomMessages(random, plane.Family(n%2)) {
			p := Packet(m, senders[n%2])
			if got, err := decodePacket(p); err != nil || !reflect.DeepEqual(got, m) {
				t.Fatalf("%v came back as %v: %v", m, got, err)
			}
			p.Payload[1+random.IntN(len(p.Payload)-1)] ^= 1 << random.IntN(8)
			if _, err := decodePacket(p); !errors.Is(err, ErrChecksum) {
				t.Fatalf("%v with a bit flipped: %v", m, err)
			}
		}
	}
}

func TestTruncatedMessagesAreMalformed(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for n := range 20 {
		for _, m := range randomMessages(random, plane.Family(n%2)) {
			p := Packet(m, senders[n%2])
			for p.Payload = p.Payload[:len(p.Payload)-1]; len(p.Payload) >= headerSize; p.Payload = p.Payload[:len(p.Payload)-1] {
				if _, isQuery := m.(*Query); isQuery && len(p.Payload) == dialects[n%2].olderSize() {
					continue // That is an older query.
				}
				SetChecksum(p.Payload, p.Source, p.Destination)
				if got, err := decodePacket(p); !errors.Is(err, ErrMalformed) {
					t.Fatalf("%d bytes of %v gave %v: %v", len(p.Payload), m, got, err)
				}
			}
		}
	}
}

func TestAuxiliaryAndAdditionalDataAreSkipped(t *testing.T) {
	record := Record{Type: IsExclude, Group: netip.MustParseAddr("239.1.1.1")}
	want := &Report{Records: []Record{record, record}}
	p := Packet(want, senders[plane.IPv4])
	p.Payload[9] = 1
	p.Payload = bytes.Join([][]byte{p.Payload[:16], []byte("aux!"), p.Payload[16:], []byte("odd")}, nil)
	SetChecksum(p.Payload, p.Source, p.Destination)
	if got, err := decodePacket(p); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v: %v", got, err)
	}
}

func TestTimesAreRoundedToTheSafeSide(t *testing.T) {
	const ms, s = time.Millisecond, time.Second
	for _, test := range []struct {
		family     plane.Family
		sent, want Query
	}{
		{plane.IPv4, Query{Version: V3, MaxResponse: 250 * ms, Interval: 1500 * ms, Robustness: 8}, Query{Version: V3, MaxResponse: 200 * ms, Interval: 2 * s}},
		{plane.IPv4, Query{Version: V3, MaxResponse: 13 * s, Interval: 130 * s}, Query{Version: V3, MaxResponse: 12800 * ms, Interval: 136 * s}},
		{plane.IPv4, Query{Version: V3, MaxResponse: time.Hour, Interval: 10 * time.Hour}, Query{Version: V3, MaxResponse: 3174400 * ms, Interval: 31744 * s}},
		{plane.IPv4, Query{Version: V2, MaxResponse: ms}, Query{Version: V2, MaxResponse: 100 * ms}},
		{plane.IPv4, Query{Version: V2, MaxResponse: time.Minute}, Query{Version: V2, MaxResponse: 25500 * ms}},
		{plane.IPv6, Query{Version: V3, MaxResponse: 32775 * ms}, Query{Version: V3, MaxResponse: 32768 * ms}},
		{plane.IPv6, Query{Version: V2, MaxResponse: time.Hour}, Query{Version: V2, MaxResponse: 65535 * ms}},
	} {
		if got, err := decodePacket(Packet(&test.sent, senders[test.family])); err != nil || !reflect.DeepEqual(got, &test.want) {
			t.Errorf("%v came back as %v, want %v: %v", &test.sent, got, &test.want, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for family, source := range senders {
		for _, m := range randomMessages(rand.New(rand.NewPCG(5, 6)), plane.Family(family)) {
			f.Add(Packet(m, source).Payload, source.Is6())
		}
	}
	f.Fuzz(func(t *testing.T, payload []byte, ipv6 bool) {
		source := senders[map[bool]plane.Family{true: plane.IPv6}[ipv6]]
		if payload = bytes.Clone(payload); len(payload) >= headerSize {
			SetChecksum(payload, source, source)
		}
		m, err := Decode(payload, source, source)
		if err != nil {
			return
		}
		if query, ok := m.(*Query); ok && query.Version > V1 && query.MaxResponse == 0 {
			query.MaxResponse = time.Second // Zero is never sent.
		}
		if again, err := decodePacket(Packet(m, source)); err != nil || !reflect.DeepEqual(again, m) || again.String() != m.String() {
			t.Fatalf("%v came back as %v: %v", m, again, err)
		}
	})
}
