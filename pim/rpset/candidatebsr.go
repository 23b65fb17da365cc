package rpset

import (
	"math"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/pim/message"
)

// A candidate BSR of the global scope: RFC 5059 sections 3.1.1 and 3.3.

const minInterval = 10 * time.Second // BS_Min_Interval, at the default period

type candidateBSR struct {
	CandidateBSR
	elected bool
	// timer runs in the states Pending-BSR and Elected-BSR.
	timer      time.Time
	lastSent   time.Time
	candidates table
}

func (c *candidateBSR) weight() weight { return weight{c.Priority, c.Address} }

// scaled fits one of the RFC's times to the configured period.
func (c *candidateBSR) scaled(standard time.Duration) time.Duration {
	return time.Duration(float64(standard) * float64(c.Interval) / float64(defaultPeriod))
}

// follow enters the state Candidate-BSR.
func (c *candidateBSR) follow() { c.elected, c.timer, c.candidates = false, time.Time{}, table{} }

func (s *Set) isCandidate(z *zone) bool { return z == s.global() && s.candidateBSR != nil }

func (s *Set) isElected(z *zone) bool { return s.isCandidate(z) && s.candidateBSR.elected }

func (s *Set) configureCandidateBSR(now time.Time) {
	wanted := s.config.CandidateBSRs
	switch c := s.candidateBSR; {
	case len(wanted) == 0:
		s.resign(now)
	case c == nil || c.Address != wanted[0].Address:
		s.resign(now)
		s.candidateBSR = &candidateBSR{CandidateBSR: wanted[0]}
		s.enterPendingBSR(now, s.global().bsr)
	case c.CandidateBSR != wanted[0]:
		c.CandidateBSR = wanted[0]
		if c.elected {
			s.originateSoon(now)
		} else {
			s.enterPendingBSR(now, s.global().bsr)
		}
	}
}

// resign announces the lowest priority, which hastens the next election.
func (s *Set) resign(now time.Time) {
	if s.isElected(s.global()) {
		s.candidateBSR.Priority = 0
		s.originate(now)
		s.global().forgetBSR()
	}
	s.candidateBSR = nil
}

// enterPendingBSR enters the state Pending-BSR for BS_Rand_Override, unless a better BSR is still known.
func (s *Set) enterPendingBSR(now time.Time, last weight) {
	c := s.candidateBSR
	if s.global().bsr.compare(c.weight()) > 0 {
		return
	}
	bestPriority := max(last.priority, c.Priority)
	seconds := 5 + 2*math.Log2(1+float64(bestPriority-c.Priority))
	width, own := float64(c.Address.BitLen()), addressAsNumber(c.Address)
	if bestPriority == c.Priority {
		seconds += math.Log2(1+max(addressAsNumber(last.address)-own, 0)) / (width / 2)
	} else {
		seconds += 2 - own/math.Exp2(width-1)
	}
	c.elected, c.timer = false, now.Add(c.scaled(time.Duration(seconds*float64(time.Second))))
}

func addressAsNumber(address netip.Addr) (value float64) {
	for _, octet := range address.AsSlice() {
		value = value*256 + float64(octet)
	}
	return value
}

// hearInferior handles a Bootstrap from a BSR that is worse than this router,
// and reports whether it is forwarded.
func (s *Set) hearInferior(now time.Time, sender weight) bool {
	c, z := s.candidateBSR, s.global()
	switch {
	case c.elected:
		s.originateSoon(now)
		return false
	case sender.address == z.bsr.address:
		z.forgetBSR()
		if c.timer.IsZero() {
			s.enterPendingBSR(now, sender)
		}
		return true
	default:
		return !c.timer.IsZero()
	}
}

// resumeAsBSR goes on from this router's own last Bootstrap, which a neighbour
// has given back after a restart. The candidates would not advertise for a minute.
func (s *Set) resumeAsBSR(now time.Time, m *message.Bootstrap) {
	const furtherFragments = 100 * time.Millisecond
	c, z := s.candidateBSR, s.global()
	s.accept(now, z, m)
	for _, known := range z.mappings.entries {
		c.candidates.set(now, known)
	}
	for _, own := range s.candidateRPs {
		own.next = now
	}
	c.elected, c.timer = true, now.Add(furtherFragments)
}

func (s *Set) originateSoon(now time.Time) {
	c := s.candidateBSR
	allowed := c.lastSent.Add(c.scaled(minInterval))
	if allowed.Before(now) {
		allowed = now
	}
	c.timer = timers.Earliest(c.timer, allowed)
}

func (s *Set) advanceCandidateBSR(now time.Time) {
	c := s.candidateBSR
	if c == nil {
		return
	}
	if c.candidates.expire(now) {
		s.originateSoon(now)
	}
	if due(c.timer, now) {
		c.elected = true
		s.originate(now)
	}
}

func (s *Set) originate(now time.Time) {
	c, z := s.candidateBSR, s.global()
	m := &message.Bootstrap{FragmentTag: uint16(s.random.Uint32()), HashMaskLength: c.HashMaskLength, Priority: c.Priority, BSR: c.Address}
	rangeOf := func(groups netip.Prefix) *message.BootstrapRange {
		index := slices.IndexFunc(m.Ranges, func(r message.BootstrapRange) bool { return r.Group.Prefix == groups })
		if index < 0 {
			index, m.Ranges = len(m.Ranges), append(m.Ranges, message.BootstrapRange{Group: message.Group{Prefix: groups}})
		}
		return &m.Ranges[index]
	}
	for _, e := range c.candidates.entries {
		if r := rangeOf(e.Groups); r.RPCount < math.MaxUint8 {
			r.RPCount++
			r.RPs = append(r.RPs, message.BootstrapRP{Address: e.RP, Priority: e.Priority, Holdtime: max(e.holdtime, holdtime(c.Interval))})
		}
	}
	// A range that we announced and have no RP for now is withdrawn by listing it empty.
	if z.bsr.address == c.Address {
		for _, last := range z.stored[0].Ranges {
			if last.RPCount > 0 {
				rangeOf(last.Group.Prefix)
			}
		}
	}
	c.lastSent, c.timer = now, now.Add(c.Interval)
	if len(z.stored) == 0 || z.stored[0].NoForward || z.bsr != c.weight() || !reflect.DeepEqual(z.stored[0].Ranges, m.Ranges) {
		s.originateSoon(now) // It has news, and may be lost.
	}
	z.stored, z.timeout = nil, time.Time{}
	s.accept(now, z, m)
	s.output.Flood = append(s.output.Flood, m)
}

// ReceiveCandidateRP takes an advertisement that was sent to one of this router's addresses.
func (s *Set) ReceiveCandidateRP(now time.Time, m *message.CandidateRP, destination netip.Addr) {
	if !s.isElected(s.global()) || destination != s.candidateBSR.Address {
		return
	}
	ranges := m.Groups
	if len(ranges) == 0 {
		ranges = []message.Group{{Prefix: s.allGroups()}}
	}
	for _, group := range ranges {
		mapping := Mapping{Groups: group.Prefix.Masked(), RP: m.RP, Priority: m.Priority}
		if !group.Bidirectional && covers(s.allGroups(), mapping.Groups) && s.candidateBSR.candidates.set(now, entry{Mapping: mapping, holdtime: m.Holdtime}) {
			s.originateSoon(now)
		}
	}
}

// holdtime is 2.5 periods, rounded up to the seconds of the wire.
func holdtime(period time.Duration) time.Duration {
	return (period*5/2 + time.Second - 1).Truncate(time.Second)
}
