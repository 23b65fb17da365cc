package tally

import (
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/drlbrouter/drlbrouter/plane"
)

func TestTally(t *testing.T) {
	const (
		reset = -1
		pause = -2
		ms    = time.Millisecond
	)
	flow := plane.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")}
	for _, c := range []struct {
		name     string
		arrivals []int // one each millisecond
		want     Stats
	}{
		{"joined late", []int{63, 64, 65}, Stats{Received: 3, LongestGap: ms}},
		{"sender pauses", []int{0, pause, 1}, Stats{Received: 2, LongestGap: 2 * ms}},
		{"outage", []int{0, pause, pause, 3}, Stats{Received: 2, Lost: 2, LongestGap: 3 * ms, Outage: 3 * ms}},
		{"duplicates", []int{0, 0, 1, 1}, Stats{Received: 2, Duplicates: 2, DuplicateSpan: 2 * ms, LongestGap: 2 * ms}},
		{"reordered", []int{0, 2, 1}, Stats{Received: 3, Reordered: 1, LongestGap: ms, Outage: ms}},
		{"before the first", []int{3, 0, 1}, Stats{Received: 3, Lost: 1, Reordered: 2}},
		{"loss across a reset", []int{0, reset, 5}, Stats{Received: 1, Lost: 4, LongestGap: 2 * ms, Outage: 2 * ms}},
		{"late across a reset", []int{0, 2, reset, 1, 2}, Stats{Received: 1, Reordered: 1, Duplicates: 1}},
	} {
		var tally Tally
		payload := make([]byte, HeaderSize)
		for n, sequence := range c.arrivals {
			at := time.Unix(0, 0).Add(time.Duration(n) * ms)
			if sequence == reset {
				tally.Reset()
			} else if sequence != pause {
				Datagram{uint32(sequence), at}.Put(payload)
				datagram, _ := Parse(payload)
				tally.Receive(flow, datagram, at)
			}
		}
		if diff := cmp.Diff(c.want, tally.Total([]plane.Flow{flow}), cmpopts.EquateEmpty(), cmp.Transformer("", func(s Stats) fields { return fields(s) })); diff != "" {
			t.Errorf("%s: %s", c.name, diff)
		}
	}
}

// fields is Stats without its String method, which leaves some out.
type fields Stats
