// Package priority puts the threads that run BFD ahead of the router's busy
// threads and of other programs. On busy cores a thread of ordinary priority can
// wait longer than BFD's whole Detection Time.
package priority

import (
	"cmp"
	"errors"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// boost is in steps of nice, and gives about nine times the share of a core.
	boost     = 10
	leastNice = -20
	// shortSlice lets a thread that wakes preempt others. It needs no privilege,
	// and kernels before 6.12 ignore it.
	shortSlice = 500 * time.Microsecond
)

var (
	mutex  sync.Mutex
	raised bool
	exempt = map[int]bool{}
	// ordinary is how the process was started.
	ordinary, _ = unix.SchedGetAttr(0, 0)
)

// Raise favours every thread that is not exempt, and those made later. It does
// what it can without the SYS_NICE capability, and then returns an error. It
// leaves alone a scheduling policy that the operator has chosen.
func Raise() error {
	mutex.Lock()
	defer mutex.Unlock()
	if raised || ordinary == nil || ordinary.Policy != unix.SCHED_NORMAL {
		return nil
	}
	raised = true
	// A thread that is made meanwhile may take after one that has yet to be raised.
	var refusal error
	for seen, fresh := map[int]bool{}, true; fresh; {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		fresh = false
		for _, thread := range threads {
			if id, _ := strconv.Atoi(thread.Name()); !exempt[id] && !seen[id] {
				seen[id], fresh, refusal = true, true, cmp.Or(refusal, favour(id))
			}
		}
		time.Sleep(time.Millisecond) // A thread is listed only once its making is finished.
	}
	return refusal
}

func favour(thread int) error {
	favoured := unix.SchedAttr{Nice: max(ordinary.Nice-boost, leastNice), Runtime: uint64(shortSlice)}
	refusal := unix.SchedSetAttr(thread, &favoured, 0)
	if refusal == nil || errors.Is(refusal, unix.ESRCH) {
		return nil
	}
	favoured.Nice = ordinary.Nice
	_ = unix.SchedSetAttr(thread, &favoured, 0)
	return refusal
}

// Exempt gives the calling goroutine a thread of ordinary priority, which ends with it.
func Exempt() {
	runtime.LockOSThread()
	mutex.Lock()
	defer mutex.Unlock()
	exempt[unix.Gettid()] = true
	if raised {
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Nice: ordinary.Nice}, 0) // lowering needs no privilege
	}
}

// RealTime gives the calling goroutine a thread that runs ahead of all ordinary
// ones, and ends with it. The goroutine must do little and mostly sleep.
func RealTime() error {
	Exempt()
	return unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0)
}
