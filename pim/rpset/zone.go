package rpset

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
)

// Receiving Bootstraps: RFC 5059 section 3.1, with the timers of section 5.

const (
	defaultPeriod    = 60 * time.Second
	bootstrapTimeout = 130 * time.Second
	// maxStoredFragments bounds the copy of the last Bootstrap.
	maxStoredFragments = 64
	// fragmentWindow tells one Bootstrap's fragments from the next that reuses its tag.
	fragmentWindow = minInterval / 2
)

// weight orders BSRs: by priority, then by address.
type weight struct {
	priority uint8
	address  netip.Addr
}

func (w weight) compare(other weight) int {
	return cmp.Or(cmp.Compare(w.priority, other.priority), w.address.Compare(other.address))
}

// zone is the state of the global scope, or of one administrative scope.
type zone struct {
	// scope is the zero Prefix for the global one.
	scope netip.Prefix
	// bsr has no address in the state Accept Any.
	bsr            weight
	timeout        time.Time
	hashMaskLength uint8
	accepted       bool
	// stored holds the fragments of the last Bootstrap.
	stored   []*message.Bootstrap
	storedAt time.Time
	mappings table
}

// scopeOf returns the zone of a Bootstrap. An IPv6 zone is a scope number, whatever the flags.
func scopeOf(m *message.Bootstrap) netip.Prefix {
	if len(m.Ranges) == 0 || !m.Ranges[0].Group.AdminScope {
		return netip.Prefix{}
	}
	return normalScope(m.Ranges[0].Group.Prefix)
}

func normalScope(groups netip.Prefix) netip.Prefix {
	if groups.Addr().Is4() || groups.Bits() < 16 {
		return groups.Masked()
	}
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, groups.Addr().As16()[1] & 0x0f}), 16)
}

// ReceiveBootstrap takes a Bootstrap that has passed the engine's checks, and
// reports whether it is to be forwarded. One that was unicast has NoForward set.
func (s *Set) ReceiveBootstrap(now time.Time, m *message.Bootstrap) (forward bool) {
	if !s.runsBSR() || !m.BSR.IsGlobalUnicast() {
		return false
	}
	z := s.zoneOf(scopeOf(m))
	if z == nil || (m.NoForward && !s.awaitsRPSet(now, z, m)) {
		return false
	}
	if s.isCandidate(z) && m.NoForward && m.BSR == s.candidateBSR.Address {
		s.resumeAsBSR(now, m)
		return false
	}
	sender := weight{m.Priority, m.BSR}
	if s.isCandidate(z) && sender.compare(s.candidateBSR.weight()) < 0 {
		return s.hearInferior(now, sender) && !m.NoForward
	}
	if sender.address != z.bsr.address && sender.compare(z.bsr) < 0 {
		return false
	}
	timeout := bootstrapTimeout
	if s.isCandidate(z) {
		s.candidateBSR.follow()
		timeout = s.candidateBSR.scaled(timeout)
	}
	s.accept(now, z, m)
	z.timeout = now.Add(timeout)
	return !m.NoForward
}

// awaitsRPSet admits one No-Forward Bootstrap, in all its fragments, soon after the start.
func (s *Set) awaitsRPSet(now time.Time, z *zone, m *message.Bootstrap) bool {
	return now.Sub(s.started) <= defaultPeriod && (!z.accepted || (z.continues(now, m) && z.stored[0].NoForward))
}

// continues reports whether a message is a further fragment of the stored Bootstrap.
func (z *zone) continues(now time.Time, m *message.Bootstrap) bool {
	return len(z.stored) > 0 && z.stored[0].BSR == m.BSR && z.stored[0].FragmentTag == m.FragmentTag &&
		now.Sub(z.storedAt) < fragmentWindow
}

// zoneOf returns nil if there are too many zones.
func (s *Set) zoneOf(scope netip.Prefix) *zone {
	if index := slices.IndexFunc(s.zones, func(z *zone) bool { return z.scope == scope }); index >= 0 {
		return s.zones[index]
	}
	if len(s.zones) >= maxZones {
		return nil
	}
	s.zones = append(s.zones, &zone{scope: scope})
	return s.zones[len(s.zones)-1]
}

// accept makes a Bootstrap's sender the zone's BSR, and stores the message.
func (s *Set) accept(now time.Time, z *zone, m *message.Bootstrap) {
	if z.bsr.address != m.BSR {
		s.advertiseSoon(now)
	}
	if !z.continues(now, m) || len(z.stored) >= maxStoredFragments {
		z.stored, z.storedAt = nil, now
	}
	z.bsr, z.accepted = weight{m.Priority, m.BSR}, true
	z.stored = append(z.stored, m)
	s.storeRPSet(now, z, m)
}

// storeRPSet replaces a range's RPs once all its fragments have come (sections 3.1.5 and 4.1.1).
func (s *Set) storeRPSet(now time.Time, z *zone, m *message.Bootstrap) {
	if len(m.Ranges) == 0 || (len(m.Ranges) == 1 && m.Ranges[0].Group.AdminScope && m.Ranges[0].RPCount == 0) {
		return
	}
	changed := z.hashMaskLength != m.HashMaskLength
	z.hashMaskLength = m.HashMaskLength
	for _, received := range m.Ranges {
		groups := received.Group.Prefix.Masked()
		listed := received.RPs
		if len(listed) < int(received.RPCount) {
			listed = z.storedRPs(groups)
		}
		if len(listed) < int(received.RPCount) || !covers(s.allGroups(), groups) {
			continue
		}
		changed = z.mappings.remove(func(e entry) bool { return e.Groups == groups && !lists(listed, e.RP) }) || changed
		for _, rp := range listed {
			mapping := Mapping{Groups: groups, RP: rp.Address, Priority: rp.Priority}
			changed = z.mappings.set(now, entry{Mapping: mapping, holdtime: rp.Holdtime, bidirectional: received.Group.Bidirectional}) || changed
		}
	}
	s.output.Changed = s.output.Changed || changed
}

// storedRPs gathers a range's distinct RPs from the stored fragments.
func (z *zone) storedRPs(groups netip.Prefix) []message.BootstrapRP {
	var rps []message.BootstrapRP
	for _, fragment := range z.stored {
		for _, stored := range fragment.Ranges {
			if stored.Group.Prefix.Masked() != groups {
				continue
			}
			for _, rp := range stored.RPs {
				if len(rps) < int(stored.RPCount) && !lists(rps, rp.Address) {
					rps = append(rps, rp)
				}
			}
		}
	}
	return rps
}

func lists(rps []message.BootstrapRP, address netip.Addr) bool {
	return slices.ContainsFunc(rps, func(rp message.BootstrapRP) bool { return rp.Address == address })
}

func (s *Set) advanceZones(now time.Time) {
	for _, z := range s.zones {
		if due(z.timeout, now) {
			// "Refresh RP-Set", so that the mappings last through the election.
			for _, fragment := range z.stored {
				s.storeRPSet(now, z, fragment)
			}
			lost := z.bsr
			z.forgetBSR()
			if s.isCandidate(z) {
				s.enterPendingBSR(now, lost)
			}
		}
		s.output.Changed = z.mappings.expire(now) || s.output.Changed
	}
	s.zones = slices.DeleteFunc(s.zones, func(z *zone) bool {
		return z.scope.IsValid() && z.timeout.IsZero() && len(z.mappings.entries) == 0
	})
}

func (z *zone) forgetBSR() { z.bsr, z.timeout, z.stored = weight{}, time.Time{}, nil }

// Stored returns No-Forward copies of the last Bootstraps, for a new neighbour.
func (s *Set) Stored() []*message.Bootstrap {
	var copies []*message.Bootstrap
	for _, z := range s.zones {
		if len(z.stored) == 0 {
			continue
		}
		// The neighbour accepts one such message, so the fragments are joined.
		whole := *z.stored[0]
		whole.NoForward, whole.Ranges = true, nil
		for _, fragment := range z.stored {
			for _, groups := range fragment.Ranges {
				if !slices.ContainsFunc(whole.Ranges, func(r message.BootstrapRange) bool { return r.Group == groups.Group }) {
					groups.RPs = z.storedRPs(groups.Group.Prefix.Masked())
					whole.Ranges = append(whole.Ranges, groups)
				}
			}
		}
		copies = append(copies, &whole)
	}
	return copies
}

// BSRs returns the elected bootstrap router of each zone that has one.
func (s *Set) BSRs() []BSR {
	var elected []BSR
	for _, z := range s.zones {
		if z.bsr.address.IsValid() {
			elected = append(elected, BSR{
				Address: z.bsr.address, Priority: z.bsr.priority, HashMaskLength: z.stored[0].HashMaskLength,
				Zone: z.scope, Self: s.isElected(z), Expires: z.timeout,
			})
		}
	}
	return elected
}
