// Package balance gives the slots of an RFC 8775 list out by load. It has no
// clock: it counts the samples that it is given.
package balance

import (
	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Loads holds what hashes to each slot.
type Loads [drlb.SlotCount]Slot

// Slot is the flows with traffic that share a place on the list.
type Slot struct {
	// Rate is in bits a second.
	Rate  float64
	Flows int
	// Heaviest has the first two by rate.
	Heaviest [2]Flow
}

// Flow is a flow and its rate.
type Flow struct {
	plane.Flow
	Rate float64
}

// Add counts a flow.
func (s *Slot) Add(flow Flow) {
	if flow.Rate <= 0 {
		return
	}
	s.Rate += flow.Rate
	s.Flows++
	if flow.Rate > s.Heaviest[0].Rate {
		flow, s.Heaviest[0] = s.Heaviest[0], flow
	}
	if flow.Rate > s.Heaviest[1].Rate {
		s.Heaviest[1] = flow
	}
}

func (l *Loads) total() (sum float64) {
	for slot := range l {
		sum += l[slot].Rate
	}
	return sum
}
