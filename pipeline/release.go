package pipeline

import (
	"iter"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/plane"
)

// release sends what is held. It has the lock, so no later packet overtakes these.
func (h *hold) release() {
	h.sending.Lock()
	h.transmit(h.own.eachFrame)
	h.sending.Unlock()
	h.released += uint32(len(h.own.waiting()))
	h.setPhase(plane.HoldReleased)
	h.free(&h.pipeline.heldBytes)
}

// releaseAside is release, but lets go of the lock while it sends a long queue, so
// that the workers go on holding what comes and their queues do not overrun.
func (h *hold) releaseAside() {
	const longQueue = 32
	if bulk := h.own; len(bulk.waiting()) >= longQueue {
		h.own, h.released = twinQueue{}, h.released+uint32(len(bulk.waiting()))
		h.sending.Lock()
		h.mutex.Unlock()
		h.transmit(bulk.eachFrame)
		h.sending.Unlock()
		bulk.free(&h.pipeline.heldBytes)
		h.mutex.Lock()
	}
	if !h.closed {
		h.release()
	}
}

func (h *hold) transmit(frames iter.Seq[[]byte]) {
	out := output{port: h.output}
	if out.link = out.port.link.Load(); out.link == nil {
		return
	}
	for data := range frames {
		h.record.add(1 << copyShift)
		if out.add(data); len(out.frames) == dataplane.BatchSize {
			out.flush()
		}
	}
	out.flush()
}
