package pim

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The (S,G) and (*,G) Assert state machines of RFC 7761 sections 4.6.1 and 4.6.2.

const (
	assertOverrideInterval = 3 * time.Second
	// assertRepeat spaces the Asserts of a winner that still sees another's data.
	assertRepeat = 200 * time.Millisecond
	// ignoredAsserts is how many of those a former owner sends before it takes
	// the other's data as proof of a successor that does not assert.
	ignoredAsserts = 4
)

type assertPhase uint8

const (
	assertNoInfo assertPhase = iota
	assertWinner
	assertLoser
)

type assertState struct {
	state assertPhase
	// yielded keeps the hand-over's metric while its lost Assert stands, so that
	// a downstream Join does not win the flow straight back.
	yielded bool
	repeats uint8
	timer   timers.Timer
	// winner is nil unless another router won.
	winner *neighbor
	metric assertMetric
}

func (a *assertState) winnerIsGone() bool { return a.winner != nil && a.winner.gone }

// myAssertMetric is my_assert_metric(S,G,I) or my_assert_metric(*,G,I).
func (f *flow) myAssertMetric(l *flowLink) assertMetric {
	if f.couldAssert(l) {
		return f.routeMetric(l)
	}
	if shared := f.shared(l); shared != l && shared != &noState {
		return f.group.star.myAssertMetric(shared)
	}
	return infiniteMetric
}

func (e *Engine) receiveAssert(sender *neighbor, m *message.Assert) {
	i, g := sender.iface, e.groups[m.Group]
	if g == nil || sender.gone || i.isBoundary(m.Group) {
		return
	}
	apply := func(f *flow, theirs assertMetric) bool {
		if q := e.unknownRoute(f); q != nil {
			e.deferUntil(q, 0, &i.counters, func() { e.receiveAssert(sender, m) })
			return true
		}
		return e.applyAssert(f, sender, theirs)
	}
	theirs := assertMetric{rpt: m.RPT, preference: m.Preference, metric: m.Metric, address: sender.address}
	if m.Source.IsValid() && !m.Source.IsUnspecified() {
		key := plane.Flow{Source: m.Source, Group: m.Group}
		f := e.flows[key]
		if f == nil && g.star != nil && !m.RPT {
			f = e.ensureFlow(key, e.config.MaxFlows, &i.counters)
		}
		if f != nil && apply(f, theirs) {
			return
		}
	}
	if m.RPT && g.star != nil {
		apply(g.star, theirs)
	}
}

// applyAssert runs one state machine, and reports whether it took the message.
func (e *Engine) applyAssert(f *flow, sender *neighbor, theirs assertMetric) bool {
	e.evaluate(f)
	l := f.ensureOn(sender.iface)
	defer e.touch(f)
	mine := f.myAssertMetric(l)
	// Only an Assert for the same tree can make this machine lose.
	acceptable := theirs.rpt == f.isStar() && !theirs.isCancel() && theirs.beats(mine)

	switch l.assert.state {
	case assertNoInfo:
		switch {
		case acceptable && f.assertTrackingDesired(l):
			e.loseAssert(f, l, sender, theirs)
		case !acceptable && !theirs.isCancel() && f.couldAssert(l):
			e.winAssert(f, l, f.key().Source)
		default:
			return false
		}
	case assertWinner:
		if acceptable {
			e.loseAssert(f, l, sender, theirs)
		} else {
			e.winAssert(f, l, f.key().Source)
		}
	case assertLoser:
		switch {
		case acceptable && (sender == l.assert.winner || theirs.beats(l.assert.metric)):
			e.loseAssert(f, l, sender, theirs)
		case sender == l.assert.winner:
			e.clearAssert(l)
		}
	}
	return true
}

// winAssert is actions A1 and A3. A (*,G) Assert names the source that caused it, if any.
func (e *Engine) winAssert(f *flow, l *flowLink, source netip.Addr) {
	a := &l.assert
	a.state, a.winner, a.yielded = assertWinner, nil, false
	// Winning may itself start a hand-over, whose successor must not lose meanwhile.
	e.updateRole(f, l)
	a.metric = f.routeMetric(l)
	e.sendAssert(f, l.iface, source, a.metric)
	e.setFlowTimer(&a.timer, e.assertRefresh(), assertTimer, f, l)
}

func (e *Engine) assertRefresh() time.Duration {
	return max(e.config.AssertTime-assertOverrideInterval, e.config.AssertTime/2)
}

// loseAssert is actions A2 and A6.
func (e *Engine) loseAssert(f *flow, l *flowLink, winner *neighbor, metric assertMetric) {
	a := &l.assert
	upstream := l.iface == f.path.iface
	if a.state != assertLoser && !upstream {
		e.reportFlow(AssertLost, f, l.iface, winner.address, "")
	}
	a.state, a.winner, a.metric, a.repeats = assertLoser, winner, metric, 0
	e.setFlowTimer(&a.timer, e.config.AssertTime, assertTimer, f, l)
	if !f.isStar() {
		f.spt = f.spt || (upstream && f.joined)
		if l.role == RoleOwner && metric.isHandover() {
			l.claimed = true
			e.markActive(f)
		}
	}
	if l.role == RoleHandingOver && !upstream {
		a.yielded = true
		e.endHandover(f, l, "its successor won the Assert")
	}
}

// clearAssert is action A5.
func (e *Engine) clearAssert(l *flowLink) {
	e.flowTimers.Stop(&l.assert.timer)
	l.assert = assertState{}
}

// resignAssert is action A4 for a winner, and A5 otherwise.
func (e *Engine) resignAssert(f *flow, l *flowLink) {
	if l.assert.state == assertWinner {
		e.sendAssert(f, l.iface, f.key().Source, infiniteMetric)
	}
	e.clearAssert(l)
}

func (e *Engine) sendAssert(f *flow, i *iface, source netip.Addr, metric assertMetric) {
	e.sendOnLink(i, &message.Assert{
		Source: cmp.Or(source, unspecified(i.family)), Group: f.group.address,
		RPT: metric.rpt, Preference: metric.preference, Metric: metric.metric,
	})
}

func (e *Engine) expireAssert(f *flow, l *flowLink) {
	if l.assert.state == assertWinner {
		l.assert.repeats = 0
		e.winAssert(f, l, f.key().Source)
	} else {
		e.clearAssert(l)
	}
}

// updateAsserts makes the transitions that follow from other state.
func (e *Engine) updateAsserts(f *flow) {
	for _, l := range f.links {
		switch l.assert.state {
		case assertWinner:
			if !f.couldAssert(l) {
				e.resignAssert(f, l)
			} else if f.routeMetric(l) != l.assert.metric {
				// The losers must hear of it now: a hand-over starts this way.
				e.winAssert(f, l, f.key().Source)
			}
		case assertLoser:
			if !f.assertTrackingDesired(l) || f.myAssertMetric(l).beats(l.assert.metric) {
				e.clearAssert(l)
			}
		case assertNoInfo:
		}
	}
}

// assertOnData answers another router's copy of a source's data on one of our outputs.
// A router asserts only once the data reaches it too, or it would silence the
// only forwarder.
func (e *Engine) assertOnData(source *flow, i *iface) {
	f := source
	if !source.spt {
		if !source.fedByRP || source.group.star == nil {
			return
		}
		f = source.group.star
	}
	l := f.on(i)
	if l == &noState || l.assert.state == assertLoser || !f.couldAssert(l) {
		return
	}
	if a := &l.assert; a.state == assertWinner {
		sinceLast := e.assertRefresh() - e.flowTimers.When(&a.timer).Sub(e.now)
		if sinceLast < assertRepeat {
			return
		}
		if a.repeats++; sinceLast > ignoredAsserts*plane.SignalInterval {
			a.repeats = 1
		}
		if a.repeats >= ignoredAsserts && l.role == RoleHandingOver {
			e.endHandover(f, l, "another router forwards it")
			e.touch(f)
			return
		}
	}
	e.winAssert(f, l, source.key().Source)
	e.touch(f)
}
