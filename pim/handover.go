package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// The hand-over of RFC 8775 section 5.7: a former owner forwards on, with the
// worst Assert metric, until its successor's Assert shows that it has the flow.
// Each source of a group is handed over by itself, and (*,G) after the last.

const (
	// lingerTime keeps an entry after its hand-over. The successor's path may be
	// the faster one, and then only we still get the packets before its first.
	lingerTime = 10 * time.Millisecond
	// withdrawnCheckPeriod keeps idle flows from holding up a drain.
	withdrawnCheckPeriod = time.Second
)

// HandingOver returns how many flows a former owner still carries, counting
// those that have yet to be evaluated.
func (e *Engine) HandingOver() int {
	e.refresh()
	return e.handingOver + len(e.dirty)
}

// mustHandOver reports whether a router that does not own a flow carries it for its listeners.
func (f *flow) mustHandOver(l *flowLink) bool {
	if l.role.forwards() {
		// One that has lost an Assert carries nothing.
		return !f.lostOnOutput(l)
	}
	if l.released {
		return false
	}
	if !f.isStar() && f.shared(l).role == RoleHandingOver && f.listensToGroup(l) {
		return !f.lostOnOutput(l)
	}
	// RFC 7761 lets a winner keep the listeners after the Join that made it
	// contend is gone. That would undo the balance, so it gives them back.
	return l.assert.state == assertWinner && !f.joinedDownstream(l)
}

func (f *flow) lostOnOutput(l *flowLink) bool {
	return l.assert.state == assertLoser && l.iface != f.path.iface
}

// lostItsTree reports whether a source came by a shared tree that is no longer ours.
func (f *flow) lostItsTree(l *flowLink) bool {
	return !f.isStar() && !f.spt && l.interest != plane.Include && f.shared(l).role != RoleHandingOver
}

// handoverCheckPeriod is half the timeout, since it takes two checks to see no traffic.
func (e *Engine) handoverCheckPeriod(i *iface) time.Duration {
	if i.withdrawn {
		return min(e.config.HandoverTimeout/2, withdrawnCheckPeriod)
	}
	return e.config.HandoverTimeout / 2
}

// checkHandover lets go of a flow that gives a successor nothing to assert on.
func (e *Engine) checkHandover(f *flow, l *flowLink) {
	if f.isStar() {
		carried := func(source *flow) bool { return source.dirty || source.on(l.iface).role == RoleHandingOver }
		if !slices.ContainsFunc(f.group.sources, carried) {
			e.endHandover(f, l, "no source is left")
		}
		return
	}
	packets := e.traffic.FlowCounters(f.key()).Packets + 1
	if !f.serves(l.iface) || packets == l.handoverPackets {
		e.endHandover(f, l, "it has no traffic")
	}
	l.handoverPackets = packets
}

// endHandover lets a flow go for good.
func (e *Engine) endHandover(f *flow, l *flowLink, reason string) {
	e.reportFlow(HandoverEnded, f, l.iface, netip.Addr{}, reason)
	e.setRole(f, l, RoleNone)
	l.released = true
	if l.assert.state == assertWinner && !f.joinedDownstream(l) {
		e.resignAssert(f, l)
	}
	if f.isStar() {
		return
	}
	if f.serves(l.iface) {
		e.setFlowTimer(&f.lingerTimer, lingerTime, lingerTimer, f, nil)
	}
	if shared := f.shared(l); shared.role == RoleHandingOver {
		e.lowerFlowTimer(&shared.handoverTimer, lingerTime, handoverTimer, f.group.star, shared)
	}
}

// noteJoinFromOwner ends a hand-over to a router whose own path leads through
// this one. Its Join keeps the flow coming, and it will never assert.
func (e *Engine) noteJoinFromOwner(f *flow, l *flowLink, sender *neighbor) {
	if l.role != RoleHandingOver {
		return
	}
	if owner, _ := l.iface.owner(f.hashInput()); owner == sender.candidate() {
		e.endHandover(f, l, "its new owner joined through this router")
		e.touch(f)
	}
}
