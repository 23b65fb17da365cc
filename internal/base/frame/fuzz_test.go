package frame

import (
	"bytes"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/plane"
)

// mended gives an IPv4 header its checksum, which a fuzzer would hardly find.
func mended(ip []byte) []byte {
	ip = slices.Clip(slices.Clone(ip))
	if len(ip) >= IPv4Len && len(ip) <= maxPacketLen && ip[0]>>4 == 4 && int(ip[0]&0x0f)*4 <= len(ip) {
		seal(ip)
	}
	return ip
}

// FuzzPacket gives whatever ParseHeader accepts to all that takes a valid packet.
func FuzzPacket(f *testing.F) {
	for _, test := range goodHeaders {
		f.Add(test.ip, uint8(28))
	}
	g := newGenerator()
	for range 8 {
		f.Add(AppendPacket(nil, g.packet(plane.UDP, 100)), uint8(40))
	}
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		_, _ = ParseHeader(data)
		ip := mended(data)
		h, err := ParseHeader(ip)
		if err != nil {
			return
		}
		ip = slices.Clip(ip[:h.Length])
		payload := ip[h.PayloadOffset:]
		IsControl(&h, ip)
		if got, want := Sum(ip, uint16(size)), obviousSum(ip, uint16(size)); got != want {
			t.Errorf("the sum is %#x, want %#x", got, want)
		}

		var joined []byte
		if Segment(nil, ip, int(size), func(datagram []byte) {
			p, err := ParsePacket(datagram)
			if joined = append(joined, p.Payload...); err != nil || len(p.Payload) > int(size) {
				t.Errorf("segment %x: %v", datagram, err)
			}
		}) && !bytes.Equal(joined, payload[UDPLen:]) {
			t.Errorf("the segments hold %x", joined)
		}
		joined = nil
		if MayFragment(ip) && Fragment(nil, ip, int(size), func(fragment []byte) {
			piece, err := ParseHeader(fragment)
			if err != nil || len(fragment) > int(size) || piece.fragmentOffset != h.fragmentOffset+len(joined) {
				t.Errorf("fragment %x: %v", fragment, err)
			}
			joined = append(joined, fragment[piece.PayloadOffset:]...)
		}) && !bytes.Equal(joined, payload) {
			t.Errorf("the fragments hold %x", joined)
		}

		CompleteChecksum(ip)
		if want, err := ParsePacket(ip); err == nil {
			got, err := ParsePacket(AppendPacket(nil, want))
			wantPacket(t, got, err, want)
		}
		if h.TTL > 0 {
			LowerTTL(ip)
			h.TTL--
		}
		if after, err := ParseHeader(ip); after != h {
			t.Errorf("the header became %+v (%v), want %+v", after, err, h)
		}
	})
}

// FuzzReassembler takes a run of packets, each led by a byte with its length.
func FuzzReassembler(f *testing.F) {
	g := newGenerator()
	for range 8 {
		var run []byte
		for _, ip := range Originate(g.packet(plane.PIM, 100), 1, 64) {
			run = append(append(run, byte(len(ip))), ip...)
		}
		f.Add(run)
	}
	f.Fuzz(func(t *testing.T, run []byte) {
		var r Reassembler
		for rest := run; len(rest) > 0 && int(rest[0]) < len(rest); rest = rest[1+int(rest[0]):] {
			p, err := r.Add(epoch, mended(rest[1:][:rest[0]]))
			if err == nil && (len(p.Payload) > len(run) || !p.Source.IsValid()) {
				t.Errorf("made up %+v", p)
			}
			if len(r.assemblies) > maxAssemblies || slices.ContainsFunc(r.assemblies, func(a *assembly) bool {
				return len(a.payload) > maxPacketLen || len(a.pieces) > maxPieces || a.filled > len(a.payload)
			}) {
				t.Error("it holds more than its bounds")
			}
		}
	})
}
