package router

import (
	"errors"
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership"
	"github.com/drlbrouter/drlbrouter/plane"
)

// members is IGMP or MLD on one port.
type members struct {
	*membership.Interface
	port   *port
	family plane.Family
	timer  timers.Timer
	// querier and warning are as last logged.
	querier netip.Addr
	warning string
}

// syncMembers runs membership exactly while PIM runs in the family.
func (r *Router) syncMembers(now time.Time, p *port, family plane.Family) {
	switch {
	case !p.link.Up || !p.link.Address(family).IsValid():
		r.stopMembers(now, p, family)
		return
	case p.members[family] == nil:
		p.members[family] = &members{Interface: membership.New(now, p.link, family, p.config.Membership), port: p, family: family}
	default:
		p.members[family].Configure(now, p.link, p.config.Membership)
	}
	r.flushMembers(now, p.members[family])
}

func (r *Router) stopMembers(now time.Time, p *port, family plane.Family) {
	m := p.members[family]
	if m == nil {
		return
	}
	if p.link.Up {
		m.Stop(now)
		packets, _ := m.Flush()
		r.sendMembership(m, packets)
	}
	r.memberTimers.Stop(&m.timer)
	p.members[family] = nil
}

func (r *Router) receiveMembership(now time.Time, p *port, packet plane.Packet) {
	m := p.members[plane.FamilyOf(packet.Destination)]
	if m == nil {
		return
	}
	p.receivedMembership[m.family]++
	if drop, dropped := errors.AsType[membership.Drop](m.Receive(now, packet)); dropped {
		p.membershipDrops[drop]++
	}
	r.flushMembers(now, m)
}

// flushMembers passes on what membership has to send and to tell, and resets its timer.
func (r *Router) flushMembers(now time.Time, m *members) {
	packets, changes := m.Flush()
	r.sendMembership(m, packets)
	for _, change := range changes {
		r.engine.SetInterest(now, m.port.id, change.Flow, change.Interest)
	}
	r.logMembership(m)
	if deadline := m.Deadline(); deadline.IsZero() {
		r.memberTimers.Stop(&m.timer)
	} else {
		r.memberTimers.Set(&m.timer, deadline, m)
	}
}

func (r *Router) sendMembership(m *members, packets []plane.Packet) {
	for _, packet := range packets {
		m.port.sentMembership[m.family]++
		r.env.Forwarder.Send(packet)
	}
}
