package vpp

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Usage says how much of VPP's main heap is gone. VPP never frees the paths of
// an ip_mroute_add_del call, and aborts when that heap is full.
type Usage struct {
	// HeapUsed and HeapSize are in bytes, and zero while VPP is away. VPP updates them every ten seconds.
	HeapUsed, HeapSize uint64
	// MrouteCalls counts this plane's ip_mroute_add_del calls, and RefusedCalls its calls of any kind that failed.
	MrouteCalls, RefusedCalls uint64
}

// callCounts last through sessions.
type callCounts struct{ mroute, refused atomic.Uint64 }

// Usage may be called from any goroutine.
func (p *Plane) Usage() Usage {
	heap := p.table.heap()
	return Usage{HeapUsed: heap.used, HeapSize: heap.size, MrouteCalls: p.calls.mroute.Load(), RefusedCalls: p.calls.refused.Load()}
}

const (
	// heapWarningLevel is the first share in use, in percent, to be warned of. Each further heapWarningStep is too.
	heapWarningLevel, heapWarningStep = 75, 5
	// warningInterval is the least time between warnings of a fault that goes on.
	warningInterval = time.Minute
	// statisticsPatience outlasts VPP's rearranging of the segment, which fails a reading or two.
	statisticsPatience = 5 * time.Second
)

// health is what a session has learnt from the statistics about VPP itself.
type health struct {
	lastReading time.Time
	// punt is nil until the first reading. What VPP counted before that was not sent to this run.
	punt           *puntErrors
	puntLossLogged time.Time
	// heapLevel is the highest that has been logged.
	heapLevel uint64
	// warning is shown on every interface.
	warning string
}

func (s *session) readStatistics(now time.Time) {
	reading, err := s.segment.read()
	switch {
	case err == nil:
		s.health.lastReading = now
		s.table.setStatistics(reading)
		s.countPuntErrors(now, reading.punt)
		s.setWarning(s.checkHeap(reading.heap))
	case now.Sub(s.health.lastReading) >= statisticsPatience:
		s.setWarning(fmt.Sprint("VPP's statistics cannot be read, so flows look idle: ", err))
	}
}

func (s *session) setWarning(warning string) {
	if warning != s.health.warning {
		s.health.warning, s.pollDue = warning, time.Time{}
	}
}

func (s *session) checkHeap(heap heapUse) (warning string) {
	const cure = "VPP leaks at each change of a multicast entry, and aborts when its heap is full; drain this router and restart VPP, with a larger main-heap-size"
	percent := 100 * heap.used / max(heap.size, 1)
	switch level := percent - percent%heapWarningStep; {
	case level < heapWarningLevel-heapWarningStep: // a step lower, so that use near the level does not warn again and again
		s.health.heapLevel = 0
	case level >= heapWarningLevel && level > s.health.heapLevel:
		s.health.heapLevel = level
		s.options.Log.Warn("VPP's heap is running out", "used_percent", percent, "free_bytes", heap.size-heap.used, "reason", cure)
	}
	if s.health.heapLevel == 0 {
		return ""
	}
	return "VPP's heap is running out: " + cure
}

func (s *session) countPuntErrors(now time.Time, counts puntErrors) {
	before := s.health.punt
	if s.health.punt = &counts; before == nil {
		return
	}
	s.drops.addGlobal(dropInjectionFailed, counts.unread-min(before.unread, counts.unread))
	lost := counts.unsent - min(before.unsent, counts.unsent)
	s.drops.addGlobal(dropPuntSocketFull, lost)
	if lost == 0 || now.Sub(s.health.puntLossLogged) < warningInterval {
		return
	}
	s.health.puntLossLogged = now
	reason := "they came faster than the router reads"
	if s.puntBufferErr != nil {
		reason = fmt.Sprintf(`its buffer is small unless "drlbrouter vpp prepare" has run since VPP started, and the router could not enlarge it: %v`, s.puntBufferErr)
	}
	s.options.Log.Warn("VPP dropped packets at its punt socket", "packets", lost, "reason", reason)
}
