package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Two ports that hear each other are on one link. A flow goes out by one of them
// at most, and by neither if it came in by one, or it would go round until its TTL ends.

type twin struct {
	ports [2]*port
	timer timers.Timer
}

func (t *twin) other(p *port) *port {
	if t.ports[0] == p {
		return t.ports[1]
	}
	return t.ports[0]
}

func (p *port) isTwinOf(ids ...plane.Port) bool {
	for _, t := range p.twins {
		if slices.Contains(ids, t.other(p).id) {
			return true
		}
	}
	return false
}

// sharesLink reports whether another interface, which may be nil, is this one or its twin.
func (i *iface) sharesLink(other *iface) bool {
	return i == other || (other != nil && i.isTwinOf(other.id))
}

// recognizeOwnHello needs the Generation ID, since a link-local address may be a neighbour's too.
func (e *Engine) recognizeOwnHello(i *iface, source netip.Addr, hello *message.Hello) {
	if hello.InterfaceID == nil {
		return
	}
	sender := e.iface(plane.Port(hello.InterfaceID.Local), i.family)
	if sender != nil && sender != i && sender.address == source && sameOption(hello.GenerationID, &sender.generationID) {
		e.addTwin(i.port, sender.port, holdtimeOf(hello))
	}
}

// ShareLink tells the engine that two ports have been found on one link by other
// means than their Hellos. That holds for 105 s.
func (e *Engine) ShareLink(now time.Time, a, b plane.Port) {
	e.now = now
	if p, other := e.port(a), e.port(b); p != nil && other != nil && p != other {
		e.addTwin(p, other, defaultHelloHoldtime)
	}
}

func (e *Engine) addTwin(p, other *port, hold time.Duration) {
	index := slices.IndexFunc(p.twins, func(t *twin) bool { return t.other(p) == other })
	if index < 0 {
		t := &twin{ports: [...]*port{p, other}}
		index, p.twins, other.twins = len(p.twins), append(p.twins, t), append(other.twins, t)
		e.touchFlows(func(f *flow) bool { return f.uses(p) || f.uses(other) })
		e.actions.Events = append(e.actions.Events, Event{Kind: PortsShareLink, Port: p.id, Reason: "it hears " + other.link.Name})
	}
	t := p.twins[index]
	e.linkTimers.Raise(&t.timer, e.now.Add(hold), linkTimer{kind: twinTimer, twin: t})
}

func (e *Engine) removeTwin(t *twin) {
	e.linkTimers.Stop(&t.timer)
	for _, p := range t.ports {
		p.twins = slices.DeleteFunc(p.twins, func(other *twin) bool { return other == t })
		e.touchFlows(func(f *flow) bool { return f.uses(p) })
	}
}
