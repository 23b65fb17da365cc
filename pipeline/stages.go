package pipeline

import (
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// lookup finds each packet's record. It makes two short passes with no load that
// depends on another packet's, so that the processor overlaps their cache misses.
func (v *vector) lookup() {
	slots, packets := *v.table.slots.Load(), v.packets
	for n := range packets {
		p := &packets[n]
		p.hash = uint32(v.table.hash(&p.key))
		p.record = slots[int(p.hash)&(len(slots)-1)].Load()
	}
	missed := false
	for n := range packets {
		p := &packets[n]
		r := p.record
		if p.fate != dropNone {
			p.record, p.rule = nil, nil
			continue
		}
		if r != nil && !r.key.equal(&p.key) {
			r, _ = probe(slots, uint64(p.hash)+1, &p.key)
			p.record = r
		}
		if r == nil {
			missed = true
			continue
		}
		p.rule = r.rule.Load()
	}
	if missed {
		v.lookupMissed()
	}
}

// checkInput is the RPF check (RFC 7761 section 4.2), and signals what the
// control plane learns from data.
func (v *vector) checkInput() {
	in := v.input.id
	for n := range v.packets {
		p := &v.packets[n]
		if p.fate != dropNone || in == p.rule.input && !p.rule.signalInput {
			continue
		}
		accepted := p.rule.accepts(in)
		if !accepted {
			// On a shared LAN the other routers' copies are no fault.
			if p.fate = dropWrongInput; slices.Contains(p.rule.wanted, in) {
				p.fate = dropOtherForwarder
			}
			p.record.wrongInput.Add(1)
			p.record.lastWrongPort.Store(uint32(in))
		}
		// A packet that its (*,G) took has been signalled as a new flow.
		if (accepted || slices.Contains(p.rule.served, in)) && p.record.key.equal(&p.key) {
			v.signal(p)
		}
	}
}

func (r *rule) accepts(in plane.Port) bool { return in == r.input || in == r.nextInput }

func (v *vector) signal(p *packet) {
	old, now := p.record.signalled.Load(), v.now()
	if old.due(v.input.id, p.rule, now) && v.sink.Signal(plane.Signal{Flow: p.key.flow(), Port: v.input.id}) {
		p.record.signalled.CompareAndSwap(old, old.with(v.input.id, p.rule, now))
	}
}

// signalTimes is a list of when a flow was last signalled on each port. It is
// never changed, so workers share it without a lock.
type signalTimes struct {
	port plane.Port
	// rule tells a signal that raced with a change of the entry from one after it.
	rule *rule
	at   time.Duration
	next *signalTimes
}

func (s *signalTimes) due(port plane.Port, rule *rule, now time.Duration) bool {
	for ; s != nil; s = s.next {
		if s.port == port {
			return s.rule != rule || now-s.at >= plane.SignalInterval
		}
	}
	return true
}

func (s *signalTimes) with(port plane.Port, rule *rule, now time.Duration) *signalTimes {
	list := &signalTimes{port: port, rule: rule, at: now}
	for ; s != nil; s = s.next {
		if s.port != port && now-s.at < plane.SignalInterval {
			list = &signalTimes{port: s.port, rule: s.rule, at: s.at, next: list}
		}
	}
	return list
}

// filter lowers the TTL of accepted packets, registers them, and stops
// those that this router serves to nobody: the GDR filter of RFC 8775.
func (v *vector) filter() {
	for rest := v.packets; len(rest) > 0; {
		if rest = rest[lowerPlainTTLs(rest, v.input.id):]; len(rest) > 0 {
			v.filterOne(&rest[0])
			rest = rest[1:]
		}
	}
}

// lowerPlainTTLs is filter for the first packets, for as long as they are simply
// forwarded, and returns their number. It makes no call, so its loop stays in registers.
func lowerPlainTTLs(packets []packet, in plane.Port) int {
	var plain *rule
	for n := range packets {
		p := &packets[n]
		if p.fate != dropNone {
			continue
		}
		if p.ttl <= 1 || p.replayed || p.rule != plain && (p.rule.registerMTU != 0 || !p.rule.servesBeside(in)) {
			return n
		}
		plain = p.rule
		frame.LowerTTL(p.frame[frame.EthernetLen : frame.EthernetLen+frame.IPv4Len])
	}
	return len(packets)
}

func (r *rule) servesBeside(in plane.Port) bool {
	return len(r.served) > 1 || len(r.served) == 1 && r.served[0] != in
}

func (v *vector) filterOne(p *packet) {
	if p.ttl <= 1 {
		p.fate = dropTTL
		p.record.accept(len(p.ip()), 0)
		p.record.ttlExpired.Add(1)
		return
	}
	frame.LowerTTL(p.ip())
	unserved := dropNoListener
	if p.rule.registerMTU != 0 {
		unserved = v.register(p)
	}
	switch {
	case p.replayed:
		p.fate = fateRegistered
	case p.rule.servesBeside(v.input.id):
		if unserved != dropNoListener && unserved.isDrop() {
			v.input.drops[unserved].Add(1)
		}
		return // replicate counts it
	case unserved == dropNoListener && len(p.rule.wanted) > len(p.rule.served):
		p.fate = dropNotOwner
	default:
		p.fate = unserved
	}
	p.record.accept(len(p.ip()), 0)
}

// register returns the fate of the packet's copy for the Register tunnel.
func (v *vector) register(p *packet) fate {
	result, flow := fateRegistered, p.key.flow()
	if !frame.ForRegister(p.ip(), int(p.rule.registerMTU), func(ip []byte) {
		if !v.sink.Register(flow, ip) {
			result = dropRegisterQueue
		}
	}) {
		v.sendTooBig(p, int(p.rule.registerMTU))
		return dropTooBig
	}
	return result
}
