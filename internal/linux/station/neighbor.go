package station

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The constants of RFC 4861 section 10 serve ARP too.
const (
	reachableTime    = 30 * time.Second
	retransmitTime   = time.Second
	maxSolicitations = 3
	maxNeighbors     = 1024
	maxWaiting       = 32
)

// neighbor is a cache entry. Sending drives its timers, so an idle one costs nothing.
type neighbor struct {
	// mac is zero until it is known, and again once the neighbour stops answering.
	mac                  frame.MAC
	confirmed, solicited time.Time
	unanswered           int
	waiting              []plane.Packet
}

func (s *Station) sendVia(now time.Time, address netip.Addr, p plane.Packet) {
	n := s.neighbors[address]
	if n == nil {
		s.makeRoom()
		n = &neighbor{}
		s.neighbors[address] = n
	}
	if now.Sub(n.confirmed) >= reachableTime && now.Sub(n.solicited) >= retransmitTime {
		if n.unanswered >= maxSolicitations {
			s.discardWaiting(n, len(n.waiting))
			*n = neighbor{}
		}
		n.solicited = now
		n.unanswered++
		s.solicit(address)
	}
	if n.mac != (frame.MAC{}) {
		s.transmit(p, n.mac)
		return
	}
	if len(n.waiting) == maxWaiting {
		s.discardWaiting(n, 1)
	}
	p.Payload = slices.Clone(p.Payload)
	n.waiting = append(n.waiting, p)
}

func (s *Station) discardWaiting(n *neighbor, count int) {
	for range count {
		s.env.Drop(DropUnresolved)
	}
	n.waiting = slices.Delete(n.waiting, 0, count)
}

// makeRoom keeps the cache bounded. Those that never answered go first, then those silent longest.
func (s *Station) makeRoom() {
	if len(s.neighbors) < maxNeighbors {
		return
	}
	oldest := slices.SortedFunc(maps.Keys(s.neighbors), func(a, b netip.Addr) int {
		return s.neighbors[a].confirmed.Compare(s.neighbors[b].confirmed)
	})
	for _, address := range oldest[:maxNeighbors/4] {
		n := s.neighbors[address]
		s.discardWaiting(n, len(n.waiting))
		delete(s.neighbors, address)
	}
}

// learn updates a neighbour that the station has sent to. It adds none, so
// nothing that arrives can fill the cache.
func (s *Station) learn(now time.Time, address netip.Addr, mac frame.MAC) {
	n := s.neighbors[address]
	if n == nil || isGroup(mac) || mac == (frame.MAC{}) {
		return
	}
	if now.Sub(n.solicited) > maxSolicitations*retransmitTime {
		s.discardWaiting(n, len(n.waiting)) // too late to be of use
	}
	for _, p := range n.waiting {
		s.transmit(p, mac)
	}
	*n = neighbor{mac: mac, confirmed: now}
}

func (s *Station) solicit(target netip.Addr) {
	if target.Is4() {
		s.sendARP(arpRequest, s.sourceFor(target), target, broadcast)
	} else {
		s.solicitIPv6(s.sourceFor(target), target)
	}
}

// sourceFor prefers an address on the target's subnet.
func (s *Station) sourceFor(target netip.Addr) netip.Addr {
	for _, prefix := range s.config.Addresses {
		if prefix.Contains(target) {
			return prefix.Addr()
		}
	}
	if own := (plane.Link{Addresses: s.config.Addresses}).Address(plane.FamilyOf(target)); own.IsValid() {
		return own
	}
	if target.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}
