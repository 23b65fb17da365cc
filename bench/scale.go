package main

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/operator/control"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func scaleCommand() *cobra.Command {
	var patterns []string
	var churnTime time.Duration
	command := &cobra.Command{
		Use:   "scale",
		Short: "Measure many flows, interfaces and routers, the delay of a join, and a long churn",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			for _, row := range []struct {
				name string
				run  func(lab.T, io.Writer)
			}{
				{"flows", manyFlows}, {"interfaces", manyInterfaces}, {"routers", manyRouters}, {"join", joinDelay}, {"watching", costOfWatching},
				{"churn", func(t lab.T, out io.Writer) { churn(t, out, churnTime) }},
			} {
				if !matchesAny(patterns, row.name) {
					continue
				}
				if err := lab.Run(command.Context(), command.ErrOrStderr(), func(t lab.T) { row.run(t, command.OutOrStdout()) }); err != nil {
					return fmt.Errorf("%s: %w", row.name, err)
				}
			}
			return nil
		},
	}
	command.Flags().StringSliceVar(&patterns, "rows", []string{"*"}, "of flows, interfaces, routers, join, watching and churn")
	command.Flags().DurationVar(&churnTime, "duration", 10*time.Minute, "length of the churn")
	return command
}

// flowCost is what a last hop pays for its flows: memory in MiB, and processor time in ms.
type flowCost struct{ memory, refresh, listChange float64 }

func manyFlows(t lab.T, out io.Writer) {
	for _, family := range topology.Families {
		var costs [2]flowCost
		for n, count := range []int{10_000, 100_000} {
			if err := lab.Run(t.Context(), out, func(t lab.T) { costs[n] = costOfFlows(t, family, count) }); err != nil {
				t.Fatalf("%v", err)
			}
			fmt.Fprintf(out, "%v, %d flows: %.0f MiB at the peak, %.1f ms for a refresh, %.1f ms for a change of list\n",
				family, count, costs[n].memory, costs[n].refresh, costs[n].listChange)
		}
		fmt.Fprintf(out, "%v, ten times the flows: %.1f, %.1f and %.1f times as much\n", family,
			costs[1].memory/costs[0].memory, costs[1].refresh/costs[0].refresh, costs[1].listChange/costs[0].listChange)
	}
}

// costOfFlows gives each flow a group of its own, which costs most. A refresh is
// one round of reports and one of Joins; a change of list is a second router's
// start, taken as a median since a collection may or may not fall within it.
func costOfFlows(t lab.T, family plane.Family, count int) (cost flowCost) {
	const period, rounds, listChanges = 2 * time.Second, 2, 5
	f := topology.Figure2(2)
	newcomer, measured := f.LastHops[0], f.LastHops[1]
	measured.Set(`pim = {join_prune_interval = "%v", handover_timeout = "10m"}`, period)
	l := lab.New(t, f.Topology)
	l.StartRouters(f.Core, measured)
	router, flows, host := l.Router(measured), f.Source.SSMFlows(family, count), l.Forger(f.Listener.Interfaces[0])
	router.AwaitLog("GDR list changed")
	idle, _ := router.Resident()
	report := func() {
		for some := range slices.Chunk(flows, 2000) {
			host.Report(gmp.IsInclude, some...)
			l.Sleep(5 * time.Millisecond)
		}
	}
	l.Until("the core to have every flow", func() bool {
		report()
		summary, err := control.NewClient(l.Router(f.Core).Socket).Summary(t.Context())
		return err == nil && summary.Flows == count
	})
	timed := func(window time.Duration, during func()) float64 {
		start, before := time.Now(), router.CPUTime()
		during()
		l.Sleep(window - time.Since(start))
		return (router.CPUTime() - before).Seconds() * 1000
	}
	l.Sleep(period)
	for range rounds {
		cost.refresh += timed(period, report) / rounds
	}

	measured.Set(`pim.join_prune_interval = "10m"`)
	router.Reload()
	l.Sleep(period)
	var changes samples
	for range listChanges {
		changes = append(changes, timed(period, func() { l.Start(newcomer) }))
		timed(period/2, func() { l.Router(newcomer).Stop() })
	}
	cost.listChange = changes.median()
	_, peak := router.Resident()
	cost.memory = peak - idle
	return cost
}

func manyInterfaces(t lab.T, out io.Writer) {
	const outputs, flows = 249, 8
	start := time.Now()
	f := newFanout(t, load{size: 64, outputs: outputs, flows: flows}, routerOn(plane.DriverAuto))
	resident, _ := f.process.Resident()
	fmt.Fprintf(out, "%d interfaces: every flow on every output %.1f s after the links were begun; %.0f MiB with packet buffers\n",
		outputs+1, time.Since(start).Seconds(), resident)
}

func manyRouters(t lab.T, out io.Writer) {
	const routers, count = 16, 64
	f := topology.Figure2(routers)
	l := lab.New(t, f.Topology)
	l.StartRouters()
	flows := slices.Concat(f.Source.SSMFlows(plane.IPv4, count), f.Source.SSMFlows(plane.IPv6, count))
	listener := l.Listen(f.Listener, flows...)
	l.Send(flows, lab.Traffic{Rate: 10})
	listener.AwaitSteady(flows, lab.SharedBy(f.LastHops...))
	shares := map[string]float64{}
	for _, carrier := range listener.Carriers(flows) {
		shares[carrier]++
	}
	var each samples
	for _, share := range shares {
		each = append(each, share)
	}
	l.Router(f.LastHops[routers-1]).Stop()
	listener.AwaitCarriers(flows, lab.SharedBy(f.LastHops[:routers-1]...))
	fmt.Fprintf(out, "%d routers on a LAN: %v of %d flows each; %d packets lost when the DR is stopped\n",
		routers, each, len(flows), listener.Total(flows).Lost)
}

// joinDelay times a report on the wire to the first packet, whose flow sends one each millisecond.
func joinDelay(t lab.T, out io.Writer) {
	const joins = 11
	network := topology.New()
	router, source, listener := network.Router("router"), network.Host("source"), network.Host("listener")
	network.Link("src0", source, router)
	network.Link("lan0", router, listener)
	l := lab.New(t, network)
	l.Start(router).AwaitLog("GDR list changed")
	host := l.Forger(listener.Interfaces[0])
	for _, family := range topology.Families {
		flows := source.SSMFlows(family, joins)
		stream, capture := l.Send(flows, lab.Traffic{Rate: 1000}), l.Capture(listener.Interfaces[0])
		l.Sleep(time.Second) // until the router no longer holds the flows' first packets
		var delays samples
		for _, flow := range flows {
			reported := time.Now()
			host.Report(gmp.Allow, flow)
			l.Sleep(50 * time.Millisecond)
			delays = append(delays, firstFrameTo(l, capture, flow.Group).Sub(reported).Seconds()*1000)
		}
		stream.Stop()
		fmt.Fprintf(out, "%v, from a report to the first packet: %v ms\n", family, delays)
	}
}

func firstFrameTo(l *lab.Lab, capture *lab.Capture, group netip.Addr) (at time.Time) {
	l.Until("a packet to "+group.String(), func() bool {
		for _, f := range capture.Frames() {
			if at = f.At; frame.MAC(f.Data) == frame.MulticastMAC(group) {
				return true
			}
		}
		return false
	})
	return at
}
