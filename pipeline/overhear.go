package pipeline

import (
	"slices"
	"sync/atomic"

	"github.com/drlbrouter/drlbrouter/plane"
)

// portSet has a bit for each port up to a flow's highest watched one. A nil set holds none.
type portSet []atomic.Uint64

const portsInAWord = 64

func (s *portSet) bit(id plane.Port) (word *atomic.Uint64, mask uint64) {
	if s == nil || int(id/portsInAWord) >= len(*s) {
		return nil, 0
	}
	return &(*s)[id/portsInAWord], 1 << (id % portsInAWord)
}

// add writes only for the first packet since take.
func (s *portSet) add(id plane.Port) {
	if word, mask := s.bit(id); word != nil && word.Load()&mask == 0 {
		word.Or(mask)
	}
}

func (s *portSet) take(id plane.Port) bool {
	word, mask := s.bit(id)
	return word != nil && word.And(^mask)&mask != 0
}

// watch makes room to note the packets that arrive on the given ports.
func (r *record) watch(ports []plane.Port) {
	if len(ports) == 0 {
		r.overheard.Store(nil)
		return
	}
	highest := slices.Max(ports)
	if word, _ := r.overheard.Load().bit(highest); word == nil {
		r.overheard.Store(new(make(portSet, highest/portsInAWord+1)))
	}
}

// Overheard makes the pipeline a plane.Overhearer.
func (p *Pipeline) Overheard(flow plane.Flow, id plane.Port) bool {
	key := keyOf(flow)
	r := p.table.find(&key)
	return r != nil && r.overheard.Load().take(id)
}
