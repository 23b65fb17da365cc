package router

import (
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/bfd"
	"github.com/drlbrouter/drlbrouter/pim"
)

// BFDChanged handles a session's event.
func (r *Router) BFDChanged(now time.Time, event bfd.Event) {
	verdict := pim.BFDUp
	switch p := r.port(event.Peer.Port); {
	case p == nil || !p.config.BFD.Enabled():
		return
	case event.Failed:
		verdict = pim.BFDFailed
	case event.PeerOff:
		verdict = pim.BFDOff
	case event.To != bfd.Up:
		return
	}
	r.engine.SetBFD(now, event.Peer.Port, event.Peer.Address, verdict)
}

func (r *Router) bfdSessions() []bfd.Session {
	var sessions []bfd.Session
	for _, p := range r.ports {
		if !p.config.BFD.Enabled() {
			continue
		}
		for _, family := range families {
			state, _ := r.engine.InterfaceState(p.id, family)
			peers := state.Held
			for _, neighbor := range state.Neighbors {
				peers = append(peers, neighbor.Address)
			}
			for _, address := range peers {
				sessions = append(sessions, bfd.Session{Peer: bfd.Peer{Port: p.id, Address: address}, Local: state.Address, Config: p.config.BFD})
			}
		}
	}
	return sessions
}
