package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// CPUTime returns how long the process's present threads have run.
func (p *Process) CPUTime() (total time.Duration) {
	p.lab.T.Helper()
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.PID()))
	p.lab.Must(err)
	for _, path := range threads {
		var ran time.Duration
		if text, err := os.ReadFile(path); err == nil { // the thread may have ended
			_, err = fmt.Sscan(string(text), &ran)
			p.lab.Must(err)
		}
		total += ran
	}
	return total
}

// Resident returns the process's resident memory in MiB, packet buffers included:
// now, and at its highest.
func (p *Process) Resident() (now, peak float64) {
	p.lab.T.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	p.lab.Must(err)
	for name, value := range map[string]*float64{"VmRSS:": &now, "VmHWM:": &peak} {
		_, rest, _ := strings.Cut(string(text), name)
		_, err = fmt.Sscan(rest, value)
		p.lab.Must(err)
	}
	return now / 1024, peak / 1024
}

// Descriptors returns the number of the process's open files.
func (p *Process) Descriptors() int {
	p.lab.T.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.PID()))
	p.lab.Must(err)
	return len(open)
}
