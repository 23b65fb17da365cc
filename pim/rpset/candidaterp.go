package rpset

import (
	"math"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
)

// A candidate RP: RFC 5059 section 3.2.

// promptAdvertisements go to a new BSR, each after a short random wait.
const promptAdvertisements = 3

type candidateRP struct {
	CandidateRP
	next   time.Time
	prompt int
}

func (s *Set) configureCandidateRPs(now time.Time) {
	previous := s.candidateRPs
	s.candidateRPs = nil
	for _, wanted := range s.config.CandidateRPs {
		index := slices.IndexFunc(previous, func(o *candidateRP) bool { return reflect.DeepEqual(o.CandidateRP, wanted) })
		if index < 0 {
			s.candidateRPs = append(s.candidateRPs, &candidateRP{CandidateRP: wanted, next: now, prompt: promptAdvertisements})
			continue
		}
		s.candidateRPs = append(s.candidateRPs, previous[index])
		previous = slices.Delete(previous, index, index+1)
	}
	for _, old := range previous {
		// Only ranges that no new candidacy repeats are withdrawn.
		withdrawn := old.CandidateRP
		withdrawn.Groups = slices.DeleteFunc(slices.Clone(s.orAllGroups(old.Groups)), func(groups netip.Prefix) bool {
			return slices.ContainsFunc(s.candidateRPs, func(o *candidateRP) bool {
				return o.Address == old.Address && slices.Contains(s.orAllGroups(o.Groups), groups)
			})
		})
		if len(withdrawn.Groups) > 0 {
			s.advertise(now, withdrawn, 0)
		}
	}
}

func (s *Set) advertiseSoon(now time.Time) {
	for _, o := range s.candidateRPs {
		o.prompt, o.next = promptAdvertisements, now.Add(s.backoff(o))
	}
}

// backoff is C_RP_Adv_Backoff: up to 3 s at the default period.
func (s *Set) backoff(o *candidateRP) time.Duration {
	return time.Duration(s.random.Int64N(int64(o.Interval/20) + 1))
}

func (s *Set) advanceCandidateRPs(now time.Time) {
	for _, o := range s.candidateRPs {
		if !due(o.next, now) {
			continue
		}
		s.advertise(now, o.CandidateRP, holdtime(o.Interval))
		o.next = now.Add(o.Interval)
		if o.prompt = max(o.prompt-1, 0); o.prompt > 0 {
			o.next = now.Add(s.backoff(o))
		}
	}
}

func (s *Set) advertise(now time.Time, candidate CandidateRP, hold time.Duration) {
	for _, z := range s.zones {
		if !z.bsr.address.IsValid() {
			continue
		}
		for groups := range slices.Chunk(s.rangesFor(z, candidate), math.MaxUint8) {
			m := &message.CandidateRP{Priority: candidate.Priority, Holdtime: hold, RP: candidate.Address, Groups: groups}
			if s.isElected(z) {
				s.ReceiveCandidateRP(now, m, z.bsr.address)
			} else {
				s.output.Advertise = append(s.output.Advertise, Advertisement{BSR: z.bsr.address, Message: m})
			}
		}
	}
}

// rangesFor returns the ranges whose smallest zone this is, and the zone's own if a range contains it.
func (s *Set) rangesFor(z *zone, candidate CandidateRP) []message.Group {
	var ranges []message.Group
	for _, groups := range s.orAllGroups(candidate.Groups) {
		smallest := s.global()
		for _, other := range s.zones[1:] {
			if covers(other.scope, normalScope(groups)) && other.scope.Bits() > smallest.scope.Bits() {
				smallest = other
			}
		}
		if smallest == z {
			ranges = append(ranges, message.Group{Prefix: groups})
		} else if z.scope.IsValid() && covers(groups, z.scope) {
			ranges = append(ranges, message.Group{Prefix: z.scope})
		}
	}
	return ranges
}
