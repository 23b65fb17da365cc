package vpp

import "github.com/drlbrouter/drlbrouter/plane"

type packetCount struct{ packets, bytes uint64 }

func (v packetCount) plus(other packetCount) packetCount {
	return packetCount{v.packets + other.packets, v.bytes + other.bytes}
}

func (v packetCount) minus(other packetCount) packetCount {
	return packetCount{v.packets - other.packets, v.bytes - other.bytes}
}

// flowCounts follows one flow through the counters that VPP gives it in turn.
type flowCounts struct {
	// past is what earlier counters and the router itself counted, and seen the
	// last reading of the present counter.
	past, seen packetCount
	// counter is valid in the statistics of validFrom and later; zero is never.
	counter   uint32
	validFrom uint64
	// lent is true while the counter counts other routers' copies, and overheard is their part.
	lent      bool
	overheard packetCount
	// copies and overheard are reckoned up to settled.
	settled                        packetCount
	copies, ttlExpired, wrongInput uint64
	lastWrongPort                  plane.Port
}

func (t *flowCounts) read(s *statistics) packetCount {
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
func (t *flowCounts) follow(s *statistics, counter uint32) {
	if t.validFrom == 0 || t.counter != counter {
		t.abandon(s)
		t.counter, t.validFrom = counter, s.generation+1
	}
}

func (t *flowCounts) abandon(s *statistics) {
	t.past = t.read(s)
	t.seen, t.validFrom = packetCount{}, 0
}

// settle reckons the packets since the last time, and returns all that were accepted.
func (t *flowCounts) settle(s *statistics, outputs int) packetCount {
	total := t.read(s)
	fresh := total.minus(t.settled)
	if t.copies += fresh.packets * uint64(outputs); t.lent {
		t.overheard = t.overheard.plus(fresh)
	}
	t.settled = total
	return total.minus(t.overheard)
}

func (t *flowCounts) countPacket(packet dataPacket) {
	t.past = t.past.plus(packetCount{1, uint64(len(packet.ip))})
	if packet.ttl <= 1 {
		t.ttlExpired++
	}
}

func (t *flowCounts) countWrongInput(port plane.Port) {
	if t.lastWrongPort = port; !t.lent {
		t.wrongInput++
	}
}

func (t *table) flowCounters(flow plane.Flow) plane.FlowCounters {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.rows[flow]
	if r == nil || !r.wanted {
		return plane.FlowCounters{}
	}
	total := r.flowCounts.settle(&t.statistics, len(r.entry.Served))
	return plane.FlowCounters{
		Packets: total.packets, Bytes: total.bytes, Copies: r.flowCounts.copies,
		TTLExpired: r.flowCounts.ttlExpired, WrongInput: r.flowCounts.wrongInput + r.flowCounts.overheard.packets,
		LastWrongPort: r.flowCounts.lastWrongPort,
	}
}

// traffic is VPP's count for an interface.
type traffic struct {
	received, sent                                packetCount
	dropped, overrun, receiveErrors, outputErrors uint64
}

func (t *table) portTraffic(port plane.Port) traffic {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.links == nil || t.links.byPort[port] == nil {
		return traffic{}
	}
	at := func(counters []packetCount) packetCount {
		if index := int(t.links.byPort[port].index); index < len(counters) {
			return counters[index]
		}
		return packetCount{}
	}
	s := &t.statistics
	return traffic{
		received: at(s.received), sent: at(s.sent), dropped: at(s.dropped).packets, overrun: at(s.missed).plus(at(s.noBuffer)).packets,
		receiveErrors: at(s.receiveErrors).packets, outputErrors: at(s.outputErrors).packets,
	}
}

func (t *table) heap() heapUse {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.statistics.heap
}

func (t *table) setStatistics(s statistics) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.generation = t.statistics.generation + 1
	t.statistics = s
}
