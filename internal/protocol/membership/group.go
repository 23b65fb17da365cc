package membership

import (
	"iter"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

// FilterMode says whether a group's sources are the wanted or the unwanted ones.
type FilterMode uint8

// The filter modes (RFC 3376 section 6.2.1).
const (
	ModeInclude FilterMode = iota
	ModeExclude
)

func (m FilterMode) String() string {
	if m == ModeExclude {
		return "exclude"
	}
	return "include"
}

// group is a group record (RFC 3376 section 6.2).
type group struct {
	address, reporter netip.Addr
	// first heads the list of sources, which is linked to cost a group with one
	// source little, and one with very many nothing more for each.
	first *source
	// hosts are those in EXCLUDE mode.
	hosts                    *trackedHost
	since                    instant
	v1HostUntil, v2HostUntil instant
	// untrackedUntil is how long a listener may exist that is in no list of hosts.
	untrackedUntil instant
	// timer runs in EXCLUDE mode only.
	timer       timers.Timer
	sourceCount int32
	mode        FilterMode
}

// source is a source record. In EXCLUDE mode it is blocked once its timer has stopped.
type source struct {
	address        netip.Addr
	group          *group
	previous, next *source
	// hosts are those that asked for the source.
	hosts *trackedHost
	timer timers.Timer
	// requested tells a source that a host asked for from one that is only
	// forwarded while the router finds out whether to block it.
	requested bool
	// implied marks a requested source that the RFC deletes, because another
	// host's EXCLUDE covers it. It is kept until its timer ends, or its source
	// tree would be pruned and joined again in each round of queries.
	implied bool
	// listed is true while the record being applied names the source.
	listed    bool
	announced plane.Interest
}

type sourceKey struct {
	group   *group
	address [16]byte
}

// allSources allows the current source to be removed.
func (g *group) allSources() iter.Seq[*source] {
	return func(yield func(*source) bool) {
		for s := g.first; s != nil; {
			next := s.next
			if !yield(s) {
				return
			}
			s = next
		}
	}
}

// compatibility is the Group Compatibility Mode (RFC 3376 section 7.3.2).
func (i *Interface) compatibility(g *group) gmp.Version {
	switch {
	case i.pending(g.v1HostUntil):
		return gmp.V1
	case i.pending(g.v2HostUntil):
		return min(gmp.V2, i.version())
	}
	return i.version()
}

func (i *Interface) findSource(g *group, address netip.Addr) *source {
	return i.sources[sourceKey{g, address.As16()}]
}

// addSource returns nil at the limit.
func (i *Interface) addSource(g *group, address netip.Addr) *source {
	if len(i.sources) >= i.cfg.MaxSources {
		return nil
	}
	s := &source{address: address, group: g, next: g.first}
	if g.first != nil {
		g.first.previous = s
	}
	g.first = s
	g.sourceCount++
	i.sources[sourceKey{g, address.As16()}] = s
	return s
}

func (i *Interface) removeSource(s *source) {
	if s.previous != nil {
		s.previous.next = s.next
	} else {
		s.group.first = s.next
	}
	if s.next != nil {
		s.next.previous = s.previous
	}
	s.previous, s.next = nil, nil
	s.group.sourceCount--
	i.sourceTimers.Stop(&s.timer)
	delete(i.sources, sourceKey{s.group, s.address.As16()})
	i.announceSource(s, plane.NoInterest)
}

func (i *Interface) removeIfEmpty(g *group) {
	if g.mode == ModeInclude && g.first == nil {
		delete(i.groups, g.address)
	}
}

// expireSource follows RFC 3376 section 6.3.
func (i *Interface) expireSource(s *source) {
	if s.group.mode == ModeInclude || s.implied {
		i.removeSource(s)
		return
	}
	s.requested, s.hosts = false, nil
	i.announceSource(s, plane.Exclude)
}

// switchToInclude follows RFC 3376 section 6.5. Interest in the remaining
// sources comes before the group's ends, and blocks end after it, so that no
// source is ever cut off or let through in passing.
func (i *Interface) switchToInclude(g *group) {
	for s := range g.allSources() {
		if s.timer.Running() && !s.implied {
			s.requested = true
			i.announceSource(s, plane.Include)
		}
	}
	i.groupTimers.Stop(&g.timer)
	g.mode, g.hosts = ModeInclude, nil
	i.announceGroup(g, plane.NoInterest)
	for s := range g.allSources() {
		if !s.timer.Running() || s.implied {
			i.removeSource(s)
		}
	}
}

func (i *Interface) announceSource(s *source, interest plane.Interest) {
	if s.announced != interest {
		flow := plane.Flow{Source: s.address, Group: s.group.address}
		if i.withStatic(flow, interest) != i.withStatic(flow, s.announced) {
			i.changes = append(i.changes, Change{flow, i.withStatic(flow, interest)})
		}
		s.announced = interest
	}
}

func (i *Interface) announceGroup(g *group, interest plane.Interest) {
	if flow := (plane.Flow{Group: g.address}); !i.static.has(flow) {
		i.changes = append(i.changes, Change{flow, interest})
	}
}
