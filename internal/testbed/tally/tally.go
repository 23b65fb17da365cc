// Package tally numbers test datagrams and judges how they arrive. It has no
// socket or clock, so it serves real and simulated networks alike.
package tally

import (
	"encoding/binary"
	"fmt"
	"maps"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	// Port is the UDP port of numbered datagrams.
	Port = 5001
	// HeaderSize is the smallest payload.
	HeaderSize = 16

	magic = "drlb"
)

// Datagram is the start of a payload. Each flow is numbered from zero.
type Datagram struct {
	Sequence uint32
	Sent     time.Time
}

// Put writes the datagram over the first HeaderSize bytes of a payload.
func (d Datagram) Put(payload []byte) {
	copy(payload, magic)
	binary.BigEndian.PutUint32(payload[4:], d.Sequence)
	binary.BigEndian.PutUint64(payload[8:], uint64(d.Sent.UnixNano()))
}

// Parse reads what Put wrote.
func Parse(payload []byte) (Datagram, bool) {
	if len(payload) < HeaderSize || string(payload[:4]) != magic {
		return Datagram{}, false
	}
	return Datagram{
		Sequence: binary.BigEndian.Uint32(payload[4:]),
		Sent:     time.Unix(0, int64(binary.BigEndian.Uint64(payload[8:]))),
	}, true
}

// Stats describe one flow since the last Reset.
type Stats struct {
	// Received counts each number once, and Duplicates the further copies.
	Received, Duplicates int
	// Lost counts the numbers skipped. A flow that has stopped skips none, so
	// see that it is arriving before trusting a zero.
	Lost int
	// Reordered counts the datagrams that came after a higher number.
	Reordered int
	// DuplicateSpan is the time from the first duplicate to the last.
	DuplicateSpan time.Duration
	// LongestGap is the longest wait for a higher number. Outage is the longest
	// in which numbers were skipped, so a sender that pauses does not add to it.
	LongestGap, Outage time.Duration
	// Carriers counts the frames that each router put on the link.
	Carriers map[string]int

	// The rest outlast a Reset.

	// Carrier is the router that sent the latest frame.
	Carrier string
	// First has the lowest number received, and Last the highest.
	First, Last     Datagram
	FirstAt, LastAt time.Time
}

func (s Stats) String() string {
	return fmt.Sprintf("received %d, lost %d (outage %v), duplicates %d (over %v), carried by %v",
		s.Received, s.Lost, s.Outage, s.Duplicates, s.DuplicateSpan, s.Carriers)
}

// Tally holds the Stats of any number of flows. The zero Tally is empty.
type Tally struct {
	flows map[plane.Flow]*record
}

type record struct {
	Stats
	// seen maps a number's upper bits to a bitmap of its lowest six.
	seen map[uint32]uint64
	// Holes below judgedFrom were counted before the last Reset.
	judgedFrom     uint32
	firstDuplicate time.Time
}

func (t *Tally) record(flow plane.Flow) *record {
	if t.flows == nil {
		t.flows = map[plane.Flow]*record{}
	}
	r := t.flows[flow]
	if r == nil {
		r = &record{seen: map[uint32]uint64{}}
		t.flows[flow] = r
	}
	return r
}

// Receive counts a datagram that reached the listener at the given time.
func (t *Tally) Receive(flow plane.Flow, d Datagram, at time.Time) {
	r := t.record(flow)
	word, bit := d.Sequence/64, uint64(1)<<(d.Sequence%64)
	if r.seen[word]&bit != 0 {
		if r.Duplicates++; r.Duplicates == 1 {
			r.firstDuplicate = at
		}
		r.DuplicateSpan = at.Sub(r.firstDuplicate)
		return
	}
	switch {
	case len(r.seen) == 0:
		r.First, r.FirstAt, r.Last, r.LastAt = d, at, d, at
	case d.Sequence > r.Last.Sequence:
		gap := at.Sub(r.LastAt)
		r.LongestGap = max(r.LongestGap, gap)
		if skipped := int(d.Sequence-r.Last.Sequence) - 1; skipped > 0 {
			r.Lost += skipped
			r.Outage = max(r.Outage, gap)
		}
		r.Last, r.LastAt = d, at
	default:
		r.receiveLate(d)
	}
	r.seen[word] |= bit
	r.Received++
}

func (r *record) receiveLate(d Datagram) {
	r.Reordered++
	judged := d.Sequence >= r.judgedFrom
	if d.Sequence < r.First.Sequence {
		if judged {
			r.Lost += int(r.First.Sequence-d.Sequence) - 1
		}
		r.First = d
	} else if judged {
		r.Lost--
	}
}

// Carry notes that a router put one of the flow's frames on the link.
func (t *Tally) Carry(flow plane.Flow, router string) {
	r := t.record(flow)
	if r.Carriers == nil {
		r.Carriers = map[string]int{}
	}
	r.Carriers[router]++
	r.Carrier = router
}

// Reset starts a new measurement. Loss, gaps and duplicates that straddle it count in the new one.
func (t *Tally) Reset() {
	for _, r := range t.flows {
		r.Stats = Stats{Carrier: r.Carrier, First: r.First, FirstAt: r.FirstAt, Last: r.Last, LastAt: r.LastAt}
		r.judgedFrom = r.Last.Sequence
	}
}

// Stats returns a copy of a flow's figures, which are zero if it was never seen.
func (t *Tally) Stats(flow plane.Flow) Stats {
	r := t.flows[flow]
	if r == nil {
		return Stats{}
	}
	stats := r.Stats
	stats.Carriers = maps.Clone(stats.Carriers)
	return stats
}

// Total sums the flows' counts and takes their longest durations. The fields
// that outlast a Reset are left zero.
func (t *Tally) Total(flows []plane.Flow) Stats {
	total := Stats{Carriers: map[string]int{}}
	for _, flow := range flows {
		r := t.flows[flow]
		if r == nil {
			continue
		}
		total.Received += r.Received
		total.Duplicates += r.Duplicates
		total.Lost += r.Lost
		total.Reordered += r.Reordered
		total.DuplicateSpan = max(total.DuplicateSpan, r.DuplicateSpan)
		total.LongestGap = max(total.LongestGap, r.LongestGap)
		total.Outage = max(total.Outage, r.Outage)
		for router, frames := range r.Carriers {
			total.Carriers[router] += frames
		}
	}
	return total
}
