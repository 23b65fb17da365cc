package lab

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestMain(m *testing.M) { Main(m) }

func oneLAN(t T) (l *Lab, source, listener *topology.Node) {
	network := topology.New()
	source, listener = network.Host("source"), network.Host("listener")
	network.LAN("lan0", source, listener)
	return New(t, network), source, listener
}

func TestListenerCountsWhatAFaultLoses(t *testing.T) {
	t.Parallel()
	l, source, host := oneLAN(t)
	ssm := slices.Concat(source.SSMFlows(plane.IPv4, 2), source.SSMFlows(plane.IPv6, 2))
	asm := slices.Concat(source.ASMFlows(plane.IPv4, 2), source.ASMFlows(plane.IPv6, 2))
	flows := slices.Concat(ssm, asm)
	listener := l.Listen(host, slices.Concat(ssm, topology.AnySource(asm))...)
	burst := func() { l.Send(flows, Traffic{Rate: 1000, Count: 5}).Wait() }
	burst()
	for name, fault := range map[string]func(){
		"cut":       func() { l.Cut(host) },
		"partition": func() { l.Partition(host.Interfaces[0]) },
	} {
		listener.Reset()
		fault()
		burst()
		l.Mend(host)
		burst()
		if got := listener.Total(flows); got.Received != 40 || got.Lost != 40 || got.Duplicates != 0 || got.Carriers["source"] != 40 {
			t.Errorf("%s: %v; want 40 received and 40 lost", name, got)
		}
	}

	listener.Leave(ssm...)
	listener.Exclude(asm...)
	listener.Reset()
	burst()
	if got := listener.Total(flows); got.Received != 0 || got.Carriers["source"] != 40 {
		t.Errorf("after leaving: %v; want 40 frames and none received", got)
	}
}

func TestThousandsOfFlows(t *testing.T) {
	t.Parallel()
	l, source, host := oneLAN(t)
	flows := slices.Concat(source.SSMFlows(plane.IPv4, 1500), source.SSMFlows(plane.IPv6, 1500))
	listener := l.Listen(host, flows...)
	stream := l.Send(flows, Traffic{Rate: 3})
	listener.AwaitCarriers(flows, SharedBy(source))
	stream.Stop()
	if got := listener.Total(flows); got.Received+listener.Overflowed() != stream.Sent() {
		t.Errorf("sent %d, but %v", stream.Sent(), got)
	}
}

func TestUnicastFollowsTheTopology(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(3)
	l := New(t, f.Topology)
	r1 := f.LastHops[0]
	var server net.Listener
	l.Do(r1, func() (err error) {
		server, err = net.Listen("tcp", ":80")
		return err
	})
	defer server.Close()
	reach := func(when string) {
		for _, family := range topology.Families {
			ctx, cancel := context.WithTimeout(t.Context(), l.Patience)
			conn, err := l.Namespace(f.Source).DialContext(ctx, "tcp", netip.AddrPortFrom(r1.Address(family), 80).String())
			cancel()
			if err != nil {
				t.Fatalf("%s: %v", when, err)
			}
			conn.Close()
		}
	}
	uplink := r1.Interface("up0")
	reach("at first")
	l.Unplug(uplink)
	l.Reroute(uplink.Link)
	reach("by the LAN")
	l.Plug(uplink)
	l.Cut(f.Shared)
	reach("plugged in again")
	l.Delete(uplink)
	l.Create(uplink)
	reach("on a new link")
	if devices := l.Exec(r1, "cat", "/proc/self/net/dev"); !strings.Contains(devices, "up0") {
		t.Errorf("a command in r1 sees:\n%s", devices)
	}
}

func TestNothingOutlivesAKill(t *testing.T) {
	const victim = "DRLBROUTER_LAB_VICTIM"
	if os.Getenv(victim) != "" {
		l, source, _ := oneLAN(t)
		fmt.Println(l.Dir, l.Spawn(source, exec.Command("sleep", "60")).PID())
		l.Sleep(time.Minute)
		return
	}
	t.Parallel()
	l, _, _ := oneLAN(t)
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), victim+"=1", "DRLBROUTER_LAB_KEEP=")
	output, err := cmd.StdoutPipe()
	l.Must(err)
	l.Must(cmd.Start())
	var dir, pid string
	_, err = fmt.Fscan(bufio.NewReader(output), &dir, &pid)
	l.Must(cmd.Process.Kill())
	_ = cmd.Wait()
	l.Must(err)
	l.Until("the directory and the process to go", func() bool {
		_, err := os.Stat(dir)
		commandLine, _ := os.ReadFile("/proc/" + pid + "/cmdline")
		return os.IsNotExist(err) && len(commandLine) == 0
	})
}

func TestRunStopsAtAFailureAndCleansUp(t *testing.T) {
	var steps []string
	err := Run(t.Context(), io.Discard, func(t T) {
		t.Cleanup(func() { steps = append(steps, "first") })
		t.Cleanup(func() { steps = append(steps, "second") })
		t.Fatalf("broken") //nolint:revive // the test shows that the next line is not reached
		steps = append(steps, "went on")
	})
	if err == nil || err.Error() != "broken" || !slices.Equal(steps, []string{"second", "first"}) {
		t.Errorf("got %v after %v", err, steps)
	}
}

func TestFailureGivesItsCauseBrieflyAndTheRestInAFile(t *testing.T) {
	if err := Available(); err != nil {
		t.Skip(err)
	}
	t.Setenv("DRLBROUTER_LAB_FAILURES", t.TempDir())
	var printed strings.Builder
	err := Run(t.Context(), &printed, func(t T) {
		network := topology.New()
		host := network.Host("host")
		l := New(t, network)
		l.Exec(host, "seq", "1000", "2000")
		l.Patience = 0
		l.Wait("a miracle", func() error { return fmt.Errorf("the cause%s\nthe end", strings.Repeat("\nmore", 100)) })
	})
	if err == nil || !strings.HasPrefix(err.Error(), "waited 0s for a miracle: the cause") || strings.Count(err.Error(), "\n") > briefLines {
		t.Fatalf("the failure is %v", err)
	}
	dump, err := os.ReadFile(strings.TrimSpace(strings.TrimPrefix(printed.String(), "the logs and tables are in ")))
	if err != nil || !strings.Contains(string(dump), "the end") || !strings.Contains(string(dump), "1500\n") {
		t.Errorf("%q leads to %v, %q", &printed, err, dump)
	}
}
