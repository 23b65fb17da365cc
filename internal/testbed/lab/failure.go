package lab

import (
	"fmt"
	"os"
	"strings"
	"time"
)

const (
	// dumpTimeout is short because the router in question may be stuck.
	dumpTimeout = 2 * time.Second
	// A cause is printed up to these bounds. The dump has all of it.
	briefLines, briefBytes = 8, 1000
)

// Note adds to the file that a failure leaves.
func (l *Lab) Note(format string, args ...any) { fmt.Fprintf(&l.notes, format+"\n", args...) }

// brief returns the start of a long cause, and notes the whole.
func (l *Lab) brief(cause string) string {
	lines := strings.SplitAfter(cause[:min(len(cause), briefBytes)], "\n")
	start := strings.Join(lines[:min(len(lines), briefLines)], "")
	if start == cause {
		return cause
	}
	l.Note("--- the whole cause\n%s", cause)
	return start + "..."
}

// lastLines returns the end of the process's output, where it says why it stopped.
func (p *Process) lastLines() string {
	lines := strings.Split(strings.TrimSpace(p.Log()), "\n")
	return strings.Join(lines[max(len(lines)-briefLines, 0):], "\n")
}

// dump writes the logs, and the state of the routers that still run, to a file that outlasts the lab.
func (l *Lab) dump() {
	for _, p := range l.processes {
		l.Note("--- log of %s\n%s", p.name, p.Log())
	}
	for _, node := range l.Topology.Nodes {
		router := l.routers[node]
		if router == nil || !router.Running() {
			continue
		}
		for _, table := range []string{"interfaces", "neighbors", "groups", "routes", "counters"} {
			output, err := router.try(dumpTimeout, "show", table)
			if err != nil {
				l.Note("--- %v", err)
				break
			}
			l.Note("--- %s of %s\n%s", table, node, output)
		}
	}
	file, err := os.CreateTemp(os.Getenv("DRLBROUTER_LAB_FAILURES"), "drlbrouter-failure-*.txt")
	if err == nil {
		defer file.Close()
		_, err = file.WriteString(l.notes.String())
	}
	if err != nil {
		l.T.Logf("cannot save the logs and tables: %v", err)
		return
	}
	l.T.Logf("the logs and tables are in %s", file.Name())
}
