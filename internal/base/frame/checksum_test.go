package frame

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/plane"
)

// obviousSum is RFC 1071, a word at a time.
func obviousSum(b []byte, initial uint16) uint16 {
	sum := uint32(initial)
	for word := range slices.Chunk(b, 2) {
		sum += uint32(word[0]) << 8
		if len(word) == 2 {
			sum += uint32(word[1])
		}
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

func TestSumOfRFC1071Example(t *testing.T) {
	if got := Sum(unhex("0001 f203 f4f5 f6f7"), 0); got != 0xddf2 {
		t.Errorf("got %#x, want 0xddf2", got)
	}
}

func TestSumAgreesWithTheObviousOne(t *testing.T) {
	g := newGenerator()
	lengths := []int{1500, 9001, maxPacketLen}
	for length := range 200 {
		lengths = append(lengths, length)
	}
	for _, length := range lengths {
		for _, b := range [][]byte{make([]byte, length), bytes.Repeat([]byte{0xff}, length), g.bytes(length), g.bytes(length + 1)[1:]} {
			for _, initial := range []uint16{0, 1, 0xffff, uint16(g.Uint32())} {
				if got, want := Sum(b, initial), obviousSum(b, initial); got != want {
					t.Fatalf("%#x and %x sum to %#x, want %#x", initial, b, got, want)
				}
			}
		}
	}
}

func TestFoldKeepsEveryCarry(t *testing.T) {
	for _, sum := range []uint64{0, 0xffff, 0x10000, 0x1ffff, 0xffffffff, 0x1ffffffff, 0xffff0000ffff0001, math.MaxUint64} {
		if got, want := Fold(sum), obviousSum(binary.BigEndian.AppendUint64(nil, sum), 0); got != want {
			t.Errorf("%#x folds to %#x, want %#x", sum, got, want)
		}
	}
}

func TestFinishNeverWritesZero(t *testing.T) {
	message := unhex("ffff 0000")
	if Finish(message, 2); !bytes.Equal(message, unhex("ffff ffff")) {
		t.Errorf("got %x", message)
	}
}

func TestCompleteChecksumFinishesOnlyWhatWasLeft(t *testing.T) {
	g := newGenerator()
	for range 500 {
		p := g.packet(plane.UDP, 100)
		right := AppendPacket(nil, p)
		with := func(checksum uint16) []byte {
			ip := slices.Clone(right)
			binary.BigEndian.PutUint16(ip[len(ip)-len(p.Payload)-2:], checksum)
			return ip
		}
		pseudo := PseudoSum(p.Source, p.Destination, plane.UDP, UDPLen+len(p.Payload))
		for name, test := range map[string]struct{ ip, want []byte }{
			"left to offload": {with(pseudo), right},
			"finished":        {slices.Clone(right), right},
			"omitted":         {with(0), with(0)},
			"wrong":           {with(pseudo + 1), with(pseudo + 1)},
		} {
			if CompleteChecksum(test.ip); !bytes.Equal(test.ip, test.want) {
				t.Fatalf("%s: got %x, want %x", name, test.ip, test.want)
			}
		}
	}
}

// The identification takes the header's checksum through every value.
func TestLowerTTLAgreesWithSummingAgain(t *testing.T) {
	for id := range 1 << 16 {
		ip := ipv4(0, "", 17, "")
		binary.BigEndian.PutUint16(ip[4:], uint16(id))
		seal(ip)
		want := slices.Clone(ip)
		want[8]--
		seal(want)
		if LowerTTL(ip); !bytes.Equal(ip, want) {
			t.Fatalf("got %x, want %x", ip, want)
		}
	}
	ip := ipv6(17, "")
	if LowerTTL(ip); ip[7] != testTTL-1 {
		t.Errorf("the hop limit is %d", ip[7])
	}
}
