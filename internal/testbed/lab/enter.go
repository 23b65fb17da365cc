package lab

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
)

// enteredVariable marks the copy of the program that runs in a user namespace.
const enteredVariable = "DRLBROUTER_LAB_ENTERED"

// Available returns nil if this process can build a lab, and otherwise the reason.
func Available() error {
	if short := flag.Lookup("test.short"); longTests && short != nil && short.Value.String() == "true" {
		return errors.New("-short leaves out this package's labs")
	}
	return available()
}

var available = sync.OnceValue(func() error {
	if err := probe(); err != nil {
		return fmt.Errorf("cannot build a network of namespaces, which takes root or unprivileged user namespaces: %w", err)
	}
	return nil
})

func probe() error {
	ns, err := newNamespace()
	if err != nil {
		return err
	}
	defer ns.close()
	if err := ns.Sysctl("ipv4/ip_forward", "1"); err != nil {
		return err
	}
	if err := ns.LinkAdd(&netlink.Bridge{LinkAttrs: linkNamed("bridge")}); err != nil {
		return fmt.Errorf("adding a bridge: %w", err)
	}
	if err := ns.LinkAdd(vethPair(linkNamed("near"), "far")); err != nil {
		return fmt.Errorf("adding a veth: %w", err)
	}
	return nil
}

// Enter gets the privilege that a lab needs. A process that lacks it is run again
// from the start, as root of a user namespace, and exits with that copy's status;
// so call Enter before any output. The network namespace stays the caller's.
func Enter() error {
	refusal := Available()
	if refusal == nil || os.Getenv(enteredVariable) != "" {
		return refusal
	}
	self, err := os.Executable()
	if err != nil {
		return refusal
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), enteredVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	runtime.LockOSThread() // Pdeathsig follows the thread, not the process
	defer runtime.UnlockOSThread()
	if cmd.Start() != nil {
		return refusal
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT)
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // it may have ended
		}
	}()
	_ = cmd.Wait() // the status says all
	if status := cmd.ProcessState.ExitCode(); status >= 0 {
		os.Exit(status)
	}
	os.Exit(1)
	return nil
}
