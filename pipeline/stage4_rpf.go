package pipeline

import (
	"slices"

	"github.com/drlbrouter/drlbrouter/plane"
)

// checkRPF is the RPF check (RFC 7761 section 4.2), and signals what the
// control plane learns from data.
func (v *vector) checkRPF() {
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
			p.record.overheard.Load().add(in)
		}
		// A packet that its (*,G) took has been signalled as a new flow.
		if (accepted || slices.Contains(p.rule.served, in)) && p.record.key.equal(&p.key) {
			v.signal(p)
		}
	}
}

func (r *rule) accepts(in plane.Port) bool { return in == r.input || in == r.nextInput }
