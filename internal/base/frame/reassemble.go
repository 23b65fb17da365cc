package frame

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	maxPacketLen = 65535

	// Fragments of control packets come back to back, so little is kept, briefly.
	maxAssemblies     = 16
	maxPieces         = 64
	reassemblyTimeout = 2 * time.Second
)

// Reassembler joins the fragments of packets sent to the router, in bounded
// memory. Its zero value is ready for use, by one goroutine at a time.
type Reassembler struct {
	assemblies []*assembly // oldest first
}

type assemblyKey struct {
	source, destination netip.Addr
	protocol            plane.Protocol
	id                  uint32
}

type assembly struct {
	key     assemblyKey
	started time.Time
	first   Header
	payload []byte
	pieces  []piece
	filled  int
	ended   bool // the last fragment has come, so payload has its full length
}

type piece struct{ start, end int }

// Add is ParsePacket for packets that may come in fragments. It returns
// ErrFragment while a packet is incomplete.
func (r *Reassembler) Add(now time.Time, ip []byte) (plane.Packet, error) {
	h, err := ParseHeader(ip)
	if err != nil {
		return plane.Packet{}, err
	}
	if !h.fragmented() {
		return packetOf(&h, ip[h.PayloadOffset:h.Length])
	}
	key := assemblyKey{source: h.Source, destination: h.Destination, id: h.id}
	if h.Source.Is4() { // IPv6 fragments may differ in it (RFC 8200 section 4.5)
		key.protocol = h.Protocol
	}
	a := r.find(now, key)
	fits := a.add(&h, ip[h.PayloadOffset:h.Length])
	if fits && (!a.ended || a.filled < len(a.payload)) {
		return plane.Packet{}, ErrFragment
	}
	r.assemblies = slices.DeleteFunc(r.assemblies, func(other *assembly) bool { return other == a })
	if !fits {
		return plane.Packet{}, ErrMalformed
	}
	return packetOf(&a.first, a.payload)
}

func (r *Reassembler) find(now time.Time, key assemblyKey) *assembly {
	r.assemblies = slices.DeleteFunc(r.assemblies, func(a *assembly) bool {
		return now.Sub(a.started) > reassemblyTimeout
	})
	for _, a := range r.assemblies {
		if a.key == key {
			return a
		}
	}
	if len(r.assemblies) == maxAssemblies {
		r.assemblies = slices.Delete(r.assemblies, 0, 1)
	}
	a := &assembly{key: key, started: now}
	r.assemblies = append(r.assemblies, a)
	return a
}

// add returns false if the fragment contradicts the others. An overlap spoils
// the whole packet (RFC 5722); an exact repeat is ignored.
func (a *assembly) add(h *Header, data []byte) bool {
	p := piece{h.fragmentOffset, h.fragmentOffset + len(data)}
	if slices.Contains(a.pieces, p) {
		return true
	}
	overlaps := func(other piece) bool { return p.start < other.end && other.start < p.end }
	switch {
	case len(a.pieces) == maxPieces, p.end > maxPacketLen, slices.ContainsFunc(a.pieces, overlaps),
		a.ended && p.end > len(a.payload), !h.moreFragments && p.end < len(a.payload):
		return false
	}
	if p.end > len(a.payload) {
		a.payload = append(a.payload, make([]byte, p.end-len(a.payload))...)
	}
	if p.start == 0 {
		a.first = *h
	}
	a.ended = a.ended || !h.moreFragments
	a.filled += copy(a.payload[p.start:], data)
	a.pieces = append(a.pieces, p)
	return true
}
