package frame

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
)

var goodHeaders = map[string]struct {
	ip []byte
	// want leaves out what all have in common.
	want Header
}{
	"IPv4":                   {ipv4(dontFragment, "", 17, "aabb"), Header{Protocol: 17, PayloadOffset: 20, Length: 22}},
	"IPv4 with padding":      {append(ipv4(0, "", 2, "aa"), 0, 0), Header{Protocol: 2, PayloadOffset: 20, Length: 21}},
	"IPv4 Router Alert":      {ipv4(0, "01 94040000 000000", 2, ""), Header{Protocol: 2, RouterAlert: true, PayloadOffset: 28, Length: 28}},
	"IPv4 after the end":     {ipv4(0, "00 940400", 2, ""), Header{Protocol: 2, PayloadOffset: 24, Length: 24}},
	"IPv4 first fragment":    {ipv4(moreFragments, "", 17, ""), Header{Protocol: 17, PayloadOffset: 20, Length: 20, moreFragments: true}},
	"IPv4 last fragment":     {ipv4(3, "", 17, ""), Header{Protocol: 17, PayloadOffset: 20, Length: 20, fragmentOffset: 24}},
	"IPv6 with padding":      {append(ipv6(103, "aabb"), 0), Header{Protocol: 103, PayloadOffset: 40, Length: 42}},
	"IPv6 Router Alert":      {ipv6(0, "3a00 00 05020000 00"), Header{Protocol: 58, RouterAlert: true, PayloadOffset: 48, Length: 48}},
	"IPv6 within an option":  {ipv6(0, "3a00 0104 05020000"), Header{Protocol: 58, PayloadOffset: 48, Length: 48}},
	"IPv6 alert out of turn": {ipv6(60, "3a00 05020000 0100"), Header{Protocol: 58, PayloadOffset: 48, Length: 48}},
	"IPv6 atomic fragment":   {ipv6(44, "3c00 0000 00000007 1100 0104 00000000"), Header{Protocol: 17, PayloadOffset: 56, Length: 56, id: 7}},
	"IPv6 later fragment": {
		ipv6(44, "3c00 0019 00000007 ff"), Header{Protocol: 60, PayloadOffset: 48, Length: 49, id: 7, fragmentOffset: 24, moreFragments: true},
	},
}

func TestParseHeader(t *testing.T) {
	for name, test := range goodHeaders {
		want := test.want
		want.Source, want.Destination, want.TTL, want.TrafficClass = source6, group6, testTTL, 0xb8
		if test.ip[0]>>4 == 4 {
			want.Source, want.Destination, want.id = source4, group4, 7
		}
		if got, err := ParseHeader(test.ip); got != want || err != nil {
			t.Errorf("%s: got %+v (%v), want %+v", name, got, err, want)
		}
		for length := range want.Length {
			if _, err := ParseHeader(slices.Clip(test.ip[:length])); !errors.Is(err, ErrMalformed) {
				t.Errorf("%s, cut to %d bytes: got %v", name, length, err)
			}
		}
	}
}

func TestParseHeaderRefuses(t *testing.T) {
	const mapped = "00000000 00000000 0000ffff"
	plain4, plain6 := ipv4(0, "", 17, "aabbccdd"), ipv6(17, "")
	for name, test := range map[string]struct {
		ip   []byte
		want error
	}{
		"another version":          {patched(plain6, 0, "50"), ErrMalformed},
		"short header":             {patched(plain4, 0, "44"), ErrMalformed},
		"header beyond the packet": {patched(plain4, 0, "47"), ErrMalformed},
		"wrong checksum":           {patched(plain4, 8, "01"), ErrChecksum},
		"option of no length":      {ipv4(0, "94000000", 2, ""), ErrMalformed},
		"option beyond the header": {ipv4(0, "94050000", 2, "00"), ErrMalformed},
		"option without a length":  {ipv4(0, "01010194", 2, "02"), ErrMalformed},
		"short extension":          {ipv6(0, "3a00 0100"), ErrMalformed},
		"extension in the padding": {append(ipv6(0, "3a01 0104 00000000"), make([]byte, 8)...), ErrMalformed},
		"mapped source":            {patched(plain6, 8, mapped), ErrMalformed},
		"mapped destination":       {patched(plain6, 24, mapped), ErrMalformed},
	} {
		if _, err := ParseHeader(test.ip); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

func TestMulticastMAC(t *testing.T) {
	for group, want := range map[string]string{"239.129.2.3": "01:00:5e:01:02:03", "ff3e::1:8203:405": "33:33:82:03:04:05"} {
		if got := MulticastMAC(netip.MustParseAddr(group)).String(); got != want {
			t.Errorf("%s has %s, want %s", group, got, want)
		}
	}
}
