package pipeline

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/base/priority"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	// stallThreshold is the lateness beyond a timer's ordinary imprecision.
	stallThreshold = 2 * time.Millisecond
	// shortestRest bounds the passes over a long list.
	shortestRest = 250 * time.Microsecond
)

// releaser sends the held packets whose time has run out. A hold stays on its list
// while packets come, so the path of a packet takes no lock but the hold's.
type releaser struct {
	mutex sync.Mutex
	added []*hold
	// alarm is when its thread is to wake, or zero. The timerfd goes off then.
	alarm   time.Duration
	timerfd int
	// stopped is nil without a thread.
	stopped  chan struct{}
	stopping bool

	holds, expired []*hold
	// due is when the next pass is, or zero; reprieve is the end of the grace after a stall.
	due, reprieve time.Duration
	// overruns is each port's count as last read.
	overruns map[plane.Port]overrunCount
}

type overrunCount struct {
	frames uint64
	// read is when it was, and rose when it was last found to have risen.
	read, rose time.Duration
}

// releaseBy asks for a pass no later than a time, and adds the hold, unless that is nil, to the list.
func (p *Pipeline) releaseBy(at time.Duration, h *hold) {
	r := &p.releaser
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if h != nil {
		r.added = append(r.added, h)
	}
	if at = max(at, 1); r.stopped != nil && (r.alarm == 0 || at < r.alarm) {
		r.alarm = at
		rest := unix.NsecToTimespec(int64(max(at-p.now(), shortestRest)))
		_ = unix.TimerfdSettime(r.timerfd, 0, &unix.ItimerSpec{Value: rest}, nil) // its arguments are valid
	}
}

// startReleaser gives it a thread that sleeps in the kernel, since Go's timers are late by a millisecond or more.
func (p *Pipeline) startReleaser() (err error) {
	r := &p.releaser
	if r.timerfd, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC); err != nil {
		return fmt.Errorf("starting the timer of held packets: %w", err)
	}
	stopped := make(chan struct{})
	r.stopped = stopped
	go func() {
		defer close(stopped)
		priority.Exempt()
		for expiries := make([]byte, 8); ; {
			_, _ = unix.Read(r.timerfd, expiries) // waking early does no harm
			r.mutex.Lock()
			stopping := r.stopping
			r.alarm = 0
			r.mutex.Unlock()
			if stopping {
				return
			}
			if p.releaseExpired(); r.due != 0 {
				p.releaseBy(r.due, nil)
			}
		}
	}()
	return nil
}

func (p *Pipeline) stopReleaser() {
	r := &p.releaser
	r.mutex.Lock()
	stopped := r.stopped
	r.stopping, r.alarm = true, 0
	r.mutex.Unlock()
	if stopped == nil {
		return
	}
	p.releaseBy(0, nil)
	<-stopped
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.stopped = nil
	_ = unix.Close(r.timerfd)
}

// Deadline returns when a pipeline without workers needs a Step though no frame comes, or the zero Time.
func (p *Pipeline) Deadline() time.Time {
	if p.releaser.due == 0 {
		return time.Time{}
	}
	return p.epoch.Add(p.releaser.due)
}

func (p *Pipeline) releaseExpired() {
	r, now := &p.releaser, p.now()
	r.mutex.Lock()
	r.holds, r.added = append(r.holds, r.added...), r.added[:0]
	r.mutex.Unlock()
	// While this process did not run, the other router may have shared its machine and its stall.
	if r.due != 0 && now-r.due > stallThreshold && r.reprieve < r.due {
		r.reprieve = now + stallThreshold
	}
	r.due, r.expired = 0, r.expired[:0]
	r.holds = slices.DeleteFunc(r.holds, func(h *hold) bool {
		h.mutex.Lock()
		defer h.mutex.Unlock()
		at, holding := h.due(now)
		switch h.tell(); {
		case !holding:
			at = now + h.wait
			h.rest()
		case max(at, r.reprieve) <= now:
			r.expired = append(r.expired, h)
		}
		if h.listed {
			r.schedule(max(at, r.reprieve))
		}
		return !h.listed
	})
	p.confirmAndRelease(now)
}

func (r *releaser) schedule(at time.Duration) {
	if r.due == 0 || at < r.due {
		r.due = at
	}
}

// confirmAndRelease trusts an output's silence only once all that waits in its queues is read, and none was lost.
func (p *Pipeline) confirmAndRelease(now time.Duration) {
	r := &p.releaser
	slices.SortFunc(r.expired, func(a, b *hold) int { return cmp.Compare(a.port, b.port) })
	for index, h := range r.expired {
		if index == 0 || h.port != r.expired[index-1].port {
			p.readQueues(h.output)
			p.readOverruns(h.output, now)
		}
		h.mutex.Lock()
		h.lastHeard = max(h.lastHeard, r.overruns[h.port].rose)
		if at, holding := h.due(now); holding && at <= now {
			h.releaseAside()
		}
		h.tellAndUnlock()
	}
	const overrunPeriod = 100 * time.Millisecond
	for _, h := range r.holds {
		if count, known := r.overruns[h.port]; !known || now-count.read > overrunPeriod {
			p.readOverruns(h.output, now)
		}
	}
}

func (p *Pipeline) readOverruns(in *port, now time.Duration) {
	previous, known := p.releaser.overruns[in.id]
	count := overrunCount{read: now, rose: previous.rose}
	in.mutex.Lock()
	if link := in.link.Load(); link != nil {
		count.frames = link.Port.Overruns()
	}
	in.mutex.Unlock()
	if known && count.frames != previous.frames {
		count.rose = now
	}
	p.releaser.overruns[in.id] = count
}

// readQueues does a port's workers' work, in case they are the ones that have not run.
func (p *Pipeline) readQueues(of *port) {
	const mostBatches = 64
	for _, w := range p.workers {
		w.mutex.Lock()
		for _, in := range w.inputs {
			for batches := 0; in.port == of && batches < mostBatches && w.turn(in); {
				batches++
			}
		}
		w.mutex.Unlock()
	}
}
