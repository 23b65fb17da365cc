package membership

import (
	"net/netip"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
)

// Fast leave ends a flow as soon as its last listener leaves. That needs every
// listener to be known, which only IGMPv3 and MLDv2 allow: older hosts keep
// quiet when another has reported. Whenever there is doubt, the leave waits for
// the last-member queries as usual. They are sent in either case, so a listener
// whose reports were lost is soon found again.

// maxTrackedHosts bounds the hosts remembered for a group or a source.
const maxTrackedHosts = 16

// trackedHost is an element of a list of listeners.
type trackedHost struct {
	address netip.Addr
	expires instant
	next    *trackedHost
}

// track adds the reporting host to a list, or refreshes it.
func (u *update) track(list **trackedHost) {
	if !u.cfg.FastLeave {
		return
	}
	expires := u.after(u.membershipInterval())
	// Any number of hosts may be behind 0.0.0.0.
	if others := u.forget(list); others >= maxTrackedHosts || u.host.IsUnspecified() {
		u.group.untrackedUntil = expires
		return
	}
	*list = &trackedHost{address: u.host, expires: expires, next: *list}
}

// forget removes the reporting host and silent ones from a list, and counts the rest.
func (u *update) forget(list **trackedHost) (others int) {
	for host := *list; host != nil; host = host.next {
		if host.address == u.host || !u.pending(host.expires) {
			*list = host.next
		} else {
			list = &host.next
			others++
		}
	}
	return others
}

// leaveFast ends at once whatever the record has put in doubt and no other host wants.
func (u *update) leaveFast() {
	if !u.cfg.FastLeave {
		return
	}
	g := u.group
	certain := u.reached(u.allHeard) && !u.pending(g.untrackedUntil) && u.compatibility(g) == gmp.V3
	for _, s := range u.doubted {
		u.forget(&s.hosts)
	}
	switch {
	case u.groupDoubted && u.forget(&g.hosts) == 0 && certain:
		for s := range g.allSources() {
			// With no host left in EXCLUDE mode, just the named sources stay.
			s.implied = s.hosts == nil
		}
		u.switchToInclude(g)
	case g.mode == ModeInclude && certain:
		for _, s := range u.doubted {
			if s.hosts == nil {
				u.removeSource(s)
			}
		}
	}
}
