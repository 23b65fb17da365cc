package vpp

import "github.com/drlbrouter/drlbrouter/plane"

type volume struct{ packets, bytes uint64 }

func (v volume) plus(other volume) volume {
	return volume{v.packets + other.packets, v.bytes + other.bytes}
}

// tally follows one flow through the counters that VPP gives it in turn.
type tally struct {
	// past is what earlier counters and the router itself counted, and seen the
	// last reading of the present counter.
	past, seen volume
	// counter is valid in the statistics of validFrom and later; zero is never.
	counter   uint32
	validFrom uint64
	// copies is reckoned up to the packet numbered settled.
	copies, settled        uint64
	ttlExpired, wrongInput uint64
	lastWrongPort          plane.Port
}

func (t *tally) read(s *statistics) volume {
	if t.validFrom != 0 && s.generation >= t.validFrom && int(t.counter) < len(s.entries) {
		reading := s.entries[t.counter]
		if reading.packets < t.seen.packets { // VPP starts again when the last output goes down
			t.past = t.past.plus(t.seen)
		}
		t.seen = reading
	}
	return t.past.plus(t.seen)
}

// follow moves to the counter that VPP named. The present statistics may still show its last user.
func (t *tally) follow(s *statistics, counter uint32) {
	if t.validFrom == 0 || t.counter != counter {
		t.abandon(s)
		t.counter, t.validFrom = counter, s.generation+1
	}
}

func (t *tally) abandon(s *statistics) {
	t.past = t.read(s)
	t.seen, t.validFrom = volume{}, 0
}

// settle reckons the copies of the packets since the last time.
func (t *tally) settle(s *statistics, outputs int) volume {
	total := t.read(s)
	t.copies += (total.packets - t.settled) * uint64(outputs)
	t.settled = total.packets
	return total
}

func (t *tally) countPacket(packet dataPacket) {
	t.past = t.past.plus(volume{1, uint64(len(packet.ip))})
	if packet.ttl <= 1 {
		t.ttlExpired++
	}
}

func (t *tally) countWrongInput(port plane.Port) {
	t.wrongInput++
	t.lastWrongPort = port
}

func (t *table) flowCounters(flow plane.Flow) plane.FlowCounters {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.rows[flow]
	if r == nil || !r.wanted {
		return plane.FlowCounters{}
	}
	total := r.tally.settle(&t.statistics, len(r.entry.Served))
	return plane.FlowCounters{
		Packets: total.packets, Bytes: total.bytes, Copies: r.tally.copies,
		TTLExpired: r.tally.ttlExpired, WrongInput: r.tally.wrongInput, LastWrongPort: r.tally.lastWrongPort,
	}
}

// traffic is VPP's count for an interface.
type traffic struct{ received, sent, dropped volume }

func (t *table) portTraffic(port plane.Port) traffic {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.links == nil || t.links.byPort[port] == nil {
		return traffic{}
	}
	at := func(counters []volume) volume {
		if index := int(t.links.byPort[port].index); index < len(counters) {
			return counters[index]
		}
		return volume{}
	}
	return traffic{at(t.statistics.received), at(t.statistics.sent), at(t.statistics.dropped)}
}

func (t *table) setStatistics(s statistics) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.generation = t.statistics.generation + 1
	t.statistics = s
}
