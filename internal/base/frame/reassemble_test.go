package frame

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

// part is an IPv6 fragment of a PIM message, with its offset and length in units of eight bytes.
func part(id, offset, length int, more bool) []byte {
	field := offset * 8
	if more {
		field++
	}
	return ipv6(44, fmt.Sprintf("6700 %04x %08x", field, id)+strings.Repeat("ab", 8*length))
}

func TestReassembler(t *testing.T) {
	first, middle, last := part(1, 0, 1, true), part(1, 1, 1, true), part(1, 2, 1, false)
	crowd := func(count int, each func(n int) []byte) (packets [][]byte) {
		for n := range count {
			packets = append(packets, each(n))
		}
		return packets
	}
	others := func(count int) [][]byte { return crowd(count, func(n int) []byte { return part(2+n, 0, 1, true) }) }
	for name, test := range map[string]struct {
		earlier [][]byte
		final   []byte
		delay   time.Duration
		want    error
	}{
		"in time":            {earlier: [][]byte{first, middle}, final: last, delay: reassemblyTimeout},
		"too late":           {earlier: [][]byte{first, middle}, final: last, delay: reassemblyTimeout + 1, want: ErrFragment},
		"a repeat":           {earlier: [][]byte{first, first, last}, final: middle},
		"a gap":              {earlier: [][]byte{first}, final: last, want: ErrFragment},
		"another packet's":   {earlier: [][]byte{first, last}, final: part(2, 1, 1, true), want: ErrFragment},
		"an overlap":         {earlier: [][]byte{first}, final: part(1, 0, 2, true), want: ErrMalformed},
		"after the end":      {earlier: [][]byte{last}, final: part(1, 3, 1, true), want: ErrMalformed},
		"a second end":       {earlier: [][]byte{last}, final: part(1, 1, 1, false), want: ErrMalformed},
		"too long":           {final: part(1, offsetBits, 1, false), want: ErrMalformed},
		"too many fragments": {earlier: crowd(maxPieces, func(n int) []byte { return part(1, n, 1, true) }), final: part(1, maxPieces, 1, false), want: ErrMalformed},
		"among others":       {earlier: append([][]byte{first, middle}, others(maxAssemblies-1)...), final: last},
		"crowded out":        {earlier: append([][]byte{first, middle}, others(maxAssemblies)...), final: last, want: ErrFragment},
		// RFC 8200 section 4.5, against RFC 791 section 3.2.
		"only IPv6's first fragment names the protocol": {earlier: [][]byte{patched(middle, IPv6Len, "3b"), first}, final: patched(last, IPv6Len, "3b")},
		"IPv4's protocols are apart": {
			earlier: [][]byte{ipv4(moreFragments, "", 103, "abababababababab")}, final: ipv4(1, "", 2, "ab"), want: ErrFragment,
		},
	} {
		var r Reassembler
		for _, ip := range test.earlier {
			if _, err := r.Add(epoch, ip); !errors.Is(err, ErrFragment) {
				t.Errorf("%s: an earlier fragment gave %v", name, err)
			}
		}
		p, err := r.Add(epoch.Add(test.delay), test.final)
		if !errors.Is(err, test.want) || err == nil && (p.Protocol != 103 || !bytes.Equal(p.Payload, bytes.Repeat([]byte{0xab}, 24))) {
			t.Errorf("%s: got %+v and %v, want %v", name, p, err, test.want)
		}
	}
}
