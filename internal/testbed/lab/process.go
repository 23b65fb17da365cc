package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Process is a program that runs inside a node. It is killed with the lab.
type Process struct {
	lab         *Lab
	name        string
	logPath     string
	cmd         *exec.Cmd
	ended       chan struct{}
	endExpected atomic.Bool
}

// Spawn starts any command inside a node. Output that the command does not
// direct elsewhere goes to its Log. One that starts processes of its own should
// set CLONE_NEWPID in its SysProcAttr, so that they die with it.
func (l *Lab) Spawn(node *topology.Node, cmd *exec.Cmd) *Process {
	l.T.Helper()
	p := &Process{lab: l, name: node.Name + " " + filepath.Base(cmd.Path), cmd: cmd, ended: make(chan struct{})}
	p.logPath = filepath.Join(l.Dir, fmt.Sprintf("%s-%d.log", node.Name, len(l.processes)))
	log, err := os.Create(p.logPath)
	l.Must(err)
	defer log.Close()
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// A group of its own keeps the terminal's signals from it.
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = !cmd.SysProcAttr.Setsid, syscall.SIGKILL

	started := make(chan error, 1)
	go func() {
		defer close(p.ended)
		// Pdeathsig follows the thread, which must therefore stay to wait.
		err := l.namespaces[node].Do(func() error {
			mountOwnSysfs()
			if err := cmd.Start(); err != nil {
				return err
			}
			started <- nil
			_ = cmd.Wait() // the status is in cmd.ProcessState
			return nil
		})
		if err != nil {
			started <- err
		}
	}()
	l.Must(<-started)
	l.processes = append(l.processes, p)
	return p
}

// mountOwnSysfs makes /sys/class/net show this thread's namespace, where that is allowed.
func mountOwnSysfs() {
	if unix.Unshare(unix.CLONE_NEWNS) == nil && unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "") == nil {
		_ = unix.Mount("sysfs", "/sys", "sysfs", 0, "")
	}
}

// Exec runs a command inside a node and returns its output. It ends the test if that fails.
func (l *Lab) Exec(node *topology.Node, name string, args ...string) string {
	l.T.Helper()
	p := l.Spawn(node, exec.Command(name, args...))
	if status := p.Wait(); status != 0 {
		l.T.Fatalf("%s %s: exit status %d\n%s", p.name, strings.Join(args, " "), status, p.lastLines())
	}
	return p.Log()
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Signal sends a signal, and does not wait.
func (p *Process) Signal(signal syscall.Signal) {
	if signal == syscall.SIGTERM || signal == syscall.SIGINT || signal == syscall.SIGKILL {
		p.endExpected.Store(true)
	}
	_ = p.cmd.Process.Signal(signal) // it may have ended
}

// Wait waits for the process to end. It returns the exit status, or -1 after a fatal signal.
func (p *Process) Wait() int {
	p.lab.T.Helper()
	p.endExpected.Store(true)
	p.lab.Until(p.name+" to end", func() bool { return !p.Running() })
	return p.cmd.ProcessState.ExitCode()
}

// Stop sends SIGTERM, and then is Wait.
func (p *Process) Stop() int {
	p.lab.T.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill sends SIGKILL, and waits for the process to end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.ended
}

// Log returns the process's output so far.
func (p *Process) Log() string {
	text, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

// AwaitLog waits until the process's output contains the text.
func (p *Process) AwaitLog(text string) {
	p.lab.T.Helper()
	p.lab.Until(fmt.Sprintf("%s to log %q", p.name, text), func() bool {
		running, found := p.Running(), strings.Contains(p.Log(), text)
		if !running && !found {
			p.lab.T.Fatalf("%s ended without logging %q\n%s", p.name, text, p.lastLines())
		}
		return found
	})
}

func (l *Lab) stopProcesses() {
	if err := l.crashed(); err != nil {
		l.T.Errorf("%v", err)
	}
	if l.T.Failed() {
		l.dump()
	}
	for _, p := range l.processes {
		p.Signal(syscall.SIGKILL)
	}
	for _, p := range l.processes {
		<-p.ended
	}
}
