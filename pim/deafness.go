package pim

import (
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/plane"
)

// To a router that has gone deaf every flow is silent, and it would send them all
// a second time. So silence counts only while something else is heard on the link.

// recentlyHeard is shorter than any silence that a router acts on.
const recentlyHeard = (silentSweeps - 1) * sweepPeriod

type hearingProof struct {
	lastHeard, firstCall, nextCall time.Time
}

// ReceiveMembership tells the engine that an IGMP or MLD packet came from an address.
func (e *Engine) ReceiveMembership(now time.Time, id plane.Port, source netip.Addr) {
	e.now = now
	if i := e.iface(id, plane.FamilyOf(source)); i != nil && !i.hasAddress(source) {
		i.lastHeard = now
	}
}

// hearsLink reports whether a packet has just come from the link. If none has,
// it calls for one: from the routers by Hellos, and from the flow's listeners by a query.
func (e *Engine) hearsLink(f *flow, i *iface) bool {
	if e.now.Sub(i.lastHeard) < recentlyHeard {
		return true
	}
	if !i.firstCall.After(i.lastHeard) {
		i.firstCall, i.nextCall = e.now, e.now
	}
	if !e.now.Before(i.nextCall) {
		i.nextCall = e.now.Add(timers.Backoff(e.now.Sub(i.firstCall)))
		i.owesHello = true
		e.touchInterface(i)
		e.reportFlow(LinkIsQuiet, f, i, netip.Addr{}, "")
	}
	return false
}
