package pim

import (
	"cmp"

	"github.com/drlbrouter/drlbrouter/plane"
)

// The macros of RFC 7761 sections 4.1.6, 4.5 and 4.6.5. Each set of interfaces
// is a predicate on one flowLink, and RFC 8775 puts the flow's role where the
// RFC has I_am_DR. An (S,G) has a flowLink wherever its (*,G) has one that matters.

// shared returns the (*,G) state on the link's interface.
func (f *flow) shared(l *flowLink) *flowLink {
	if f.isStar() {
		return l
	}
	return f.group.star.on(l.iface)
}

// rpInterface is RPF_interface(RP(G)), as far as (*,G) state needs one.
func (g *group) rpInterface() *iface {
	if g.star == nil {
		return nil
	}
	return g.star.path.iface
}

func (f *flow) anyLink(holds func(*flow, *flowLink) bool) bool {
	for _, l := range f.links {
		if holds(f, l) {
			return true
		}
	}
	return false
}

// listensToGroup is local_receiver_include(*,G,I) less local_receiver_exclude(S,G,I).
func (f *flow) listensToGroup(l *flowLink) bool {
	return f.shared(l).interest == plane.Include && l.interest != plane.Exclude && !f.group.ssm
}

// listens reports whether a host on the link wants the flow.
func (f *flow) listens(l *flowLink) bool {
	return (l.interest == plane.Include && !f.isStar()) || f.listensToGroup(l)
}

// joinedShared is joins(*,G) less prunes(S,G,rpt).
func (f *flow) joinedShared(l *flowLink) bool {
	return f.shared(l).hasJoin() && l.rpt != rptPruned
}

// joinedDownstream reports whether a router on the link wants the flow.
func (f *flow) joinedDownstream(l *flowLink) bool { return l.hasJoin() || f.joinedShared(l) }

// lostSharedAssert is lost_assert(*,G,I).
func (f *flow) lostSharedAssert(l *flowLink) bool {
	return f.shared(l).assert.state == assertLoser && l.iface != f.group.rpInterface()
}

// lostRPTAssert is lost_assert(S,G,rpt,I).
func (f *flow) lostRPTAssert(l *flowLink) bool {
	upstream := l.iface == f.group.rpInterface() || (l.iface == f.path.iface && f.spt)
	return l.assert.state == assertLoser && !upstream
}

// lostSourceAssert is lost_assert(S,G,I).
func (f *flow) lostSourceAssert(l *flowLink) bool {
	return l.assert.state == assertLoser && l.iface != f.path.iface && l.assert.metric.beats(f.routeMetric(l))
}

// wantsShared is joins(*,G) and pim_include(*,G), less this source's prunes and
// exclusions, before any Assert is lost.
func (f *flow) wantsShared(l *flowLink) bool {
	responsible := l.role.forwards() || (f.shared(l).assert.state == assertWinner && !l.released)
	return f.joinedShared(l) || (responsible && f.listensToGroup(l))
}

// wantsSource is joins(S,G) and pim_include(S,G), before any Assert is lost.
// In a hand-over, listeners to the group hold a source tree as if they named it.
func (f *flow) wantsSource(l *flowLink) bool {
	named := l.interest == plane.Include || l.claimed || (l.role == RoleHandingOver && f.spt)
	return l.hasJoin() || (named && (l.role.forwards() || l.assert.state == assertWinner))
}

// inSharedOlist is immediate_olist(*,G) for (*,G), and inherited_olist(S,G,rpt) for (S,G).
func (f *flow) inSharedOlist(l *flowLink) bool {
	return f.wantsShared(l) && !f.lostSharedAssert(l) && !f.lostRPTAssert(l)
}

// inImmediateOlist is immediate_olist(S,G).
func (f *flow) inImmediateOlist(l *flowLink) bool {
	return f.wantsSource(l) && !f.lostSourceAssert(l)
}

// inInheritedOlist is inherited_olist(S,G).
func (f *flow) inInheritedOlist(l *flowLink) bool {
	return (f.inSharedOlist(l) || f.wantsSource(l)) && !f.lostSourceAssert(l)
}

// needsSharedTree adds the standbys to inSharedOlist. A standby whose path
// crosses the listeners' link joins nothing: that would draw a second copy there.
func (f *flow) needsSharedTree(l *flowLink) bool {
	crosses := l.iface == f.group.rpInterface() || l.iface == f.path.iface
	return f.inSharedOlist(l) || (l.role == RoleStandby && f.listensToGroup(l) && !crosses)
}

// needsSourceTree is one interface's part of JoinDesired(S,G), with the standbys.
func (f *flow) needsSourceTree(l *flowLink) bool {
	alive := f.keepalive.Running()
	standsBy := l.role == RoleStandby && l.iface != f.path.iface && (alive || l.interest == plane.Include)
	return standsBy || f.inImmediateOlist(l) || (alive && f.inInheritedOlist(l))
}

// joinDesired is JoinDesired(*,G) or JoinDesired(S,G).
func (f *flow) joinDesired() bool {
	if f.isStar() {
		return f.anyLink((*flow).needsSharedTree)
	}
	return f.anyLink((*flow).needsSourceTree)
}

// rpfNeighbor is RPF'(*,G) or RPF'(S,G).
func (f *flow) rpfNeighbor() *neighbor {
	if f.path.connected && !f.isStar() {
		return nil
	}
	if assert := &f.on(f.path.iface).assert; assert.state == assertLoser && f.mayFollow(assert.metric) {
		return assert.winner
	}
	return f.path.neighbor
}

// mayFollow reports whether Joins go to an Assert winner upstream. Not if it is
// handing over, since they must reach a router that can take the flow from it.
// And one that beat only a hand-over's metric may be no nearer the root than we
// are, and get the flow from us; our own next hop then has to contend again.
// That takes listeners on its link, and a router that we feed.
func (f *flow) mayFollow(winner assertMetric) bool {
	own := cmp.Or(f.toSource, f.group.toRP)
	wins := func(_ *flow, l *flowLink) bool { return l.assert.state == assertWinner }
	switch {
	case winner.isHandover():
		return false
	case own == nil || winner.preference != own.preference || winner.metric < own.metric || !f.listens(f.on(f.path.iface)):
		return true
	case f.anyLink(wins):
		return false
	default:
		// Routes often all have one metric, so a tie counts only where others follow us too.
		return winner.metric == own.metric || !f.anyLink((*flow).joinedDownstream)
	}
}

// rptNeighbor is RPF'(S,G,rpt). The group must have (*,G) state.
func (f *flow) rptNeighbor() *neighbor {
	if assert := &f.on(f.group.rpInterface()).assert; assert.state == assertLoser && !assert.metric.isHandover() {
		return assert.winner
	}
	return f.group.star.upstream
}

// rptPruneDesired is PruneDesired(S,G,rpt), with the further case of the periodic message.
func (f *flow) rptPruneDesired() bool {
	star := f.group.star
	switch {
	case star == nil || !star.joined:
		return false
	case !f.anyLink((*flow).needsSharedTree):
		return true
	case f.spt:
		return star.upstream != f.upstream
	default:
		return star.upstream != f.rptNeighbor()
	}
}

// sourceTreeReady is Update_SPTbit's condition (section 4.2.2): a packet on
// RPF_interface(S) has come by the source tree. An output that only the source
// tree serves counts too, or it would starve while the shared tree is silent.
func (f *flow) sourceTreeReady() bool {
	if !f.joined || f.path.iface == nil {
		return false
	}
	return f.path.connected || f.path.iface != f.group.rpInterface() ||
		!f.anyLink((*flow).needsSharedTree) ||
		(f.upstream != nil && f.upstream == f.group.star.upstream) ||
		f.on(f.path.iface).assert.state == assertLoser ||
		f.anyLink(func(f *flow, l *flowLink) bool { return f.inImmediateOlist(l) && !f.inSharedOlist(l) })
}

// wantsSwitch is CheckSwitchToSpt's test for local listeners (section 4.2.1).
func (f *flow) wantsSwitch(l *flowLink) bool {
	owns := (l.role == RoleOwner && !f.lostSharedAssert(l)) || f.shared(l).assert.state == assertWinner
	return f.listensToGroup(l) && (owns || l.role == RoleStandby)
}

// couldAssert is CouldAssert(*,G,I) or CouldAssert(S,G,I). A router with no way
// to the RP does not contend for the shared tree.
func (f *flow) couldAssert(l *flowLink) bool {
	if l.iface == f.path.iface {
		return false
	}
	if f.isStar() {
		return f.wantsShared(l) && (f.path.live() || f.group.iAmRP())
	}
	return f.spt && (f.wantsSource(l) || (f.wantsShared(l) && !f.lostSharedAssert(l)))
}

// assertTrackingDesired is AssertTrackingDesired(*,G,I) or AssertTrackingDesired(S,G,I).
func (f *flow) assertTrackingDesired(l *flowLink) bool {
	if f.wantsShared(l) || (l.iface == f.path.iface && f.joinDesired()) {
		return true
	}
	if f.isStar() {
		return false
	}
	return f.wantsSource(l) || (l.iface == f.group.rpInterface() && f.group.star.joined && !f.spt)
}
