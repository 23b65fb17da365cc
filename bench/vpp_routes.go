package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	// Some are IPv6, since the lab leaves too little of 198.18.0.0/15 free.
	vppUnicastRoutes, vppIPv6Routes = 100_000, 10_000
	// pauseWatch outlasts the 20 s at which a table of that size would be listed.
	pauseWatch = 25 * time.Second
	pauseRate  = 2000
)

// compareVPPPauses prints the longest pause in VPP's forwarding beside a large
// unicast table, with static entries and under the router. A round takes about a minute.
func compareVPPPauses(ctx context.Context, out, log io.Writer, rounds int) error {
	if err := vpplab.Available(); err != nil {
		return err
	}
	var pauses, lost [2]samples
	for range rounds {
		for n, driven := range []bool{false, true} {
			err := lab.Run(ctx, log, func(t lab.T) {
				pause, missing := longestVPPPause(t, driven)
				pauses[n], lost[n] = append(pauses[n], pause.Seconds()*1000), append(lost[n], float64(missing))
			})
			if err != nil {
				return err
			}
		}
	}
	fmt.Fprintf(out, "VPP with %d unicast routes, forwarding %d packets a second for %v, median (range):\n", vppUnicastRoutes, pauseRate, pauseWatch)
	for n, name := range []string{"static entries  ", "under the router"} {
		fmt.Fprintf(out, "  %s  longest pause %v ms, packets lost %v\n", name, pauses[n], lost[n])
	}
	return nil
}

// longestVPPPause gives VPP one thread, which any call holds up, as the barrier would its workers.
func longestVPPPause(t lab.T, driven bool) (pause time.Duration, lost int) {
	network := topology.New()
	source, node, sink := network.Host("source"), network.Router("forwarder"), network.Host("sink")
	network.Link("in", source, node)
	network.Link("out", node, sink)
	l := lab.New(t, network, node)
	v := vpplab.Start(l, node, vpplab.Options{Startup: fmt.Sprintf("cpu { main-core %d }", forwarderCore)})
	v.Exec(fmt.Sprintf("ip route add count %d 198.18.128.0/32 via %s host-in", vppUnicastRoutes-vppIPv6Routes, source.Interfaces[0].Address(plane.IPv4)),
		fmt.Sprintf("ip route add count %d 2001:db8:ffff::/128 via %s host-in", vppIPv6Routes, source.Interfaces[0].Address(plane.IPv6)))
	_ = unix.Setpriority(unix.PRIO_PROCESS, v.PID(), -20) // where allowed, so that other processes do not pause it
	flows := source.SSMFlows(plane.IPv4, 1)
	if driven {
		v.ConfigureRouter()
		l.Start(node, "taskset", "-c", fmt.Sprint(senderCore))
	} else {
		v.Exec(staticRoutes(flows[0], 1, "host-in", "host-out")...)
	}
	listener := l.Listen(sink, flows...)
	l.Send(flows, lab.Traffic{Rate: pauseRate})
	listener.Await(flows)
	listener.Reset()
	output, input := l.Capture(sink.Interfaces[0]), l.Capture(source.Interfaces[0])
	l.Sleep(pauseWatch)
	sent := timesOf(flows[0], input.Frames())
	listener.Await(flows)
	return longestWait(sent, timesOf(flows[0], output.Frames())), listener.Stats(flows[0]).Lost
}

// timesOf returns the kernel's time stamps of a flow's frames, in order.
func timesOf(flow plane.Flow, frames []lab.Frame) (times []time.Time) {
	addresses := slices.Concat(flow.Source.AsSlice(), flow.Group.AsSlice())
	for _, f := range frames {
		if bytes.Contains(f.Data, addresses) {
			times = append(times, f.At)
		}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times
}

// longestWait is the longest time from a packet going in to any coming out, so a sender that stalls adds nothing.
func longestWait(in, out []time.Time) (longest time.Duration) {
	for _, at := range in {
		if next, _ := slices.BinarySearchFunc(out, at, time.Time.Compare); next < len(out) {
			longest = max(longest, out[next].Sub(at))
		}
	}
	return longest
}
