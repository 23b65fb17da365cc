package pipeline

import (
	"sync"
	"sync/atomic"
	"time"
)

// A worker that has not run for a while finds old packets in its queues, which a
// standby may have sent by now. While any hold is a guard, workers therefore wake
// at intervals, so that they can tell a stall from a quiet link.

type vigil struct {
	// period is the shortest time of any guard, or zero if there is none.
	period atomic.Int64

	mutex  sync.Mutex
	guards int
}

// count notes a change of one hold.
func (v *vigil) count(was, is bool, wait time.Duration) {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if is {
		if period := v.period.Load(); period == 0 || int64(wait) < period {
			v.period.Store(int64(wait))
		}
		v.guards++
	}
	if was {
		if v.guards--; v.guards == 0 {
			v.period.Store(0)
		}
	}
}

// timeout is how long a worker may sleep, as epoll takes it.
func (v *vigil) timeout() int {
	if period := time.Duration(v.period.Load()); period > 0 {
		return int(max(period.Milliseconds(), 1))
	}
	return -1
}

// noteAwake leaves resumed at the end of a stall for as long as its packets may be queued.
func (w *worker) noteAwake() {
	v, period := &w.vector, time.Duration(w.vector.vigil.period.Load())
	if period == 0 || w.byFD == nil {
		v.arrived.resumed, w.awake = 0, 0
		return
	}
	now := v.now()
	if w.awake != 0 && now-w.awake > period*3/2 {
		v.arrived.resumed = now
	} else if now-v.arrived.resumed > takenAfter*period {
		v.arrived.resumed = 0
	}
	w.awake = now
}
