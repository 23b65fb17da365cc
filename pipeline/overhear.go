package pipeline

import (
	"slices"
	"sync/atomic"

	"github.com/drlbrouter/drlbrouter/plane"
)

// ear notes other routers' copies of one flow on one port.
type ear struct {
	port  plane.Port
	state atomic.Uint32
	bytes atomic.Uint64
}

// The states of an ear.
const (
	unwatched = iota
	unheard
	heard
)

// overhear counts packets that came by a wrong input. It writes the state only for the first since Overheard.
func (r *record) overhear(port plane.Port, packets, bytes uint64) {
	r.wrongInput.Add(packets)
	if e := r.ear(port); e != nil {
		if e.bytes.Add(bytes); e.state.Load() == unheard {
			e.state.CompareAndSwap(unheard, heard)
		}
	}
}

// counted returns a flow's record, with its holds' counts added in. It may be nil.
func (p *Pipeline) counted(flow plane.Flow) *record {
	key := keyOf(flow)
	r := p.table.find(&key)
	if r == nil {
		return nil
	}
	for _, h := range r.rule.Load().holds {
		h.mutex.Lock()
		h.flushCounts()
		h.mutex.Unlock()
	}
	return r
}

// ear returns nil for a port on which no other router has been expected. The record may be nil.
func (r *record) ear(port plane.Port) *ear {
	if r == nil {
		return nil
	}
	if ears := r.ears.Load(); ears != nil {
		for n := range *ears {
			if e := &(*ears)[n]; e.port == port {
				return e
			}
		}
	}
	return nil
}

// listen gives an ear to each port that the entry watches, leaves to others, or may hold for them.
func (r *record) listen(entry plane.Entry) {
	var ears []ear
	if present := r.ears.Load(); present != nil {
		ears = *present
	}
	var missing []plane.Port
	for _, ports := range [...][]plane.Port{entry.Watched, entry.Wanted} {
		for _, port := range ports {
			expected := !has(entry.Served, port) || has(entry.Watched, port) || len(entry.Held) > 0
			if expected && r.ear(port) == nil && !slices.Contains(missing, port) {
				missing = append(missing, port)
			}
		}
	}
	if len(missing) > 0 {
		ears = grown(ears, missing)
		r.ears.Store(new(ears))
	}
	for n := range ears {
		if e := &ears[n]; has(entry.Watched, e.port) {
			e.state.CompareAndSwap(unwatched, unheard)
		} else {
			e.state.Store(unwatched)
		}
	}
}

// grown may miss a packet that a worker is counting meanwhile.
func grown(ears []ear, ports []plane.Port) []ear {
	more := make([]ear, len(ears)+len(ports))
	for n := range ears {
		more[n].port = ears[n].port
		more[n].state.Store(ears[n].state.Load())
		more[n].bytes.Store(ears[n].bytes.Load())
	}
	for n, port := range ports {
		more[len(ears)+n].port = port
	}
	return more
}

func has(sorted []plane.Port, port plane.Port) bool {
	_, found := slices.BinarySearch(sorted, port)
	return found
}

// Overheard makes the pipeline a plane.Overhearer.
func (p *Pipeline) Overheard(flow plane.Flow, id plane.Port) bool {
	e := p.counted(flow).ear(id)
	return e != nil && e.state.CompareAndSwap(heard, unheard)
}

// OverheardBytes makes the pipeline a plane.Meter.
func (p *Pipeline) OverheardBytes(flow plane.Flow, id plane.Port) (bytes uint64, counted bool) {
	if e := p.counted(flow).ear(id); e != nil {
		bytes = e.bytes.Load()
	}
	return bytes, true
}
