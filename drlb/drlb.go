// Package drlb is PIM Designated Router Load Balancing (RFC 8775) as pure
// functions: the masks, the hash, the DR's list, and a flow's owner and standby.
package drlb

import "net/netip"

// Algorithm is the number announced in the DRLB-Cap option.
type Algorithm uint8

// AlgorithmModulo is announced for both forms of Hash.
const AlgorithmModulo Algorithm = 0

// MaxCandidates is as many as a DR lists. It keeps a sorted list within an IPv6
// Hello at the smallest MTU, and shorter than a stable one, which is known by its length.
const MaxCandidates = 48

// Hash is a form of the modulo algorithm. Nothing on the wire tells them apart.
type Hash uint8

// The forms of the hash.
const (
	// Modulo is RFC 8775 section 5.2, which keeps 32 bits.
	Modulo Hash = iota
	// ModuloDraft is drafts -08 and -09, which keep 16.
	ModuloDraft
)

// Masks are the three hash masks, all of one family.
type Masks struct {
	Group, Source, RP netip.Addr
}

// List is the content of the DRLB-List option. Candidates are in the order
// announced, which may be unsorted and may repeat an address.
type List struct {
	Masks      Masks
	Candidates []netip.Addr
}

// Flow is the input of the hash. Source counts only if SSM, and RP only if not.
type Flow struct {
	Source, Group, RP netip.Addr
	SSM               bool
}

// Layout is the way that a DR arranges its list.
type Layout uint8

// The layouts.
const (
	// Sorted lists each candidate once, highest first (RFC 8775 section 5.4).
	Sorted Layout = iota
	// Stable shares a fixed number of slots by weight, and moves as few as it can.
	Stable
	// Balanced is Stable, except that Arrange leaves the same candidates their
	// slots, which the DR gives out by the load that it measures.
	Balanced
)
