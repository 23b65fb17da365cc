// Package plane is the vocabulary that the control plane and the forwarding
// planes share: flows, table entries, control packets, links and routes, and
// the two interfaces through which they are exchanged.
package plane

import (
	"cmp"
	"net/netip"
)

// Port identifies a configured interface. It outlives the link's own index,
// which changes when the link is recreated. Ports are small and dense.
type Port uint32

// NoPort stands for no interface, or for one that the router does not use.
const NoPort Port = 0

// Family is an IP version.
type Family uint8

// The address families. They can index an array of two.
const (
	IPv4 Family = iota
	IPv6
)

// FamilyOf returns the family of an address.
func FamilyOf(address netip.Addr) Family {
	if address.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) String() string {
	if f == IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

// Flow is (S,G), or (*,G) when Source is the zero Addr. No address that
// crosses this package has a zone.
type Flow struct {
	Source netip.Addr
	Group  netip.Addr
}

// AnySource reports whether the flow is (*,G).
func (f Flow) AnySource() bool { return !f.Source.IsValid() }

// Compare orders flows by group, then by source, with (*,G) first.
func (f Flow) Compare(other Flow) int {
	return cmp.Or(f.Group.Compare(other.Group), f.Source.Compare(other.Source))
}

func (f Flow) String() string {
	if f.AnySource() {
		return "(*, " + f.Group.String() + ")"
	}
	return "(" + f.Source.String() + ", " + f.Group.String() + ")"
}

// Routable reports whether a group may leave its link. 224.0.0.0/24 and IPv6
// scopes up to link-local may not (RFC 5771 section 4, RFC 4291 section 2.7).
func Routable(group netip.Addr) bool {
	if !group.IsMulticast() || group.Is4In6() {
		return false
	}
	if group.Is4() {
		return !group.IsLinkLocalMulticast()
	}
	const linkLocalScope = 2
	return group.As16()[1]&0x0f > linkLocalScope
}

// Interest is what the listeners on a link want of a flow: the
// local_receiver_include and local_receiver_exclude of RFC 7761 section 4.1.6.
type Interest uint8

// The kinds of interest. Exclude applies only to an (S,G) whose (*,G) is included.
const (
	NoInterest Interest = iota
	Include
	Exclude
)
