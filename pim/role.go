package pim

import (
	"cmp"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/base/timers"
)

// roleState is this router's responsibility towards one flow's listeners on one interface.
type roleState struct {
	role Role
	// claimed makes a new owner join the source tree, to take a flow from a
	// former owner whose Assert beats the shared tree on the RPT bit alone.
	claimed bool
	// released marks a source that is handed over while its (*,G) is not yet.
	released      bool
	handoverTimer timers.Timer
	// handoverPackets is the flow's count at the last check, plus one.
	handoverPackets uint64
}

func (r Role) forwards() bool { return r == RoleOwner || r == RoleHandingOver }

func (f *flow) hashInput() drlb.Flow {
	return drlb.Flow{Source: f.key().Source, Group: f.group.address, RP: f.group.rp(), SSM: f.group.ssm}
}

// owner returns the candidate address of the flow's GDR (RFC 8775 section 5.1).
// A flow that no list assigns is the DR's.
func (i *iface) owner(input drlb.Flow) (owner netip.Addr, self bool) {
	if owner = i.ownership.list.Owner(i.ownership.hash, input); owner.IsValid() {
		return owner, owner == i.ownership.self
	}
	return i.ownership.dr, i.ownership.actsAsDR
}

// successor returns the listed candidate that would own the flow if its owner died.
func (i *iface) successor(input drlb.Flow, owner netip.Addr) netip.Addr {
	// A list is kept for each candidate, so the cost grows with the square of a forged one.
	const longestList = 256
	if i.ownership.list == nil || len(i.ownership.list.Candidates) > longestList {
		return netip.Addr{}
	}
	return i.successorList(owner).Owner(i.ownership.hash, input)
}

func (i *iface) standsBy(input drlb.Flow, owner netip.Addr) bool {
	d := &i.ownership
	switch {
	case d.withdrawn:
		return false
	case d.isBDR && owner == d.dr:
		return true
	case !d.standby:
		return false
	}
	if successor := i.successor(input, owner); successor.IsValid() {
		return successor == d.self
	}
	return d.nextDR && owner == d.dr
}

func (e *Engine) updateRole(f *flow, l *flowLink) {
	i := l.iface
	if f.shared(l).role != RoleHandingOver || f.isStar() {
		l.released = false
	}
	if !f.listens(l) || i.isBoundary(f.group.address) {
		l.released, l.assert.yielded = false, false
		e.setRole(f, l, RoleNone)
		return
	}
	input := f.hashInput()
	owner, owns := i.owner(input)
	if !owns && l.role == RoleHandingOver && f.lostItsTree(l) {
		e.endHandover(f, l, "the shared tree was handed over")
	}
	switch {
	case owns:
		e.setRole(f, l, RoleOwner)
		l.claimed = l.claimed && f.active()
	case f.mustHandOver(l):
		e.setRole(f, l, RoleHandingOver)
		e.lowerFlowTimer(&l.handoverTimer, e.handoverCheckPeriod(i), handoverTimer, f, l)
	case i.standsBy(input, owner):
		e.setRole(f, l, RoleStandby)
	default:
		e.setRole(f, l, RoleNone)
	}
}

func (e *Engine) setRole(f *flow, l *flowLink, role Role) {
	if role == l.role {
		return
	}
	if l.role == RoleHandingOver {
		e.handingOver--
		e.flowTimers.Stop(&l.handoverTimer)
	}
	l.role, l.claimed = role, false
	switch role {
	case RoleOwner:
		// An Assert lost in another role says nothing of who forwards now.
		l.released = false
		if l.assert.state == assertLoser && l.iface != f.path.iface {
			e.clearAssert(l)
		}
	case RoleHandingOver:
		e.handingOver++
		l.handoverPackets = 0
		owner, _ := l.iface.owner(f.hashInput())
		e.reportFlow(HandoverStarted, f, l.iface, cmp.Or(owner, l.iface.dr), "")
	case RoleNone, RoleStandby:
	}
}
