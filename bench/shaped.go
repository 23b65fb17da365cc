package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func shapedCommand() *cobra.Command {
	var rounds uint
	command := &cobra.Command{
		Use:   "shaped",
		Short: "Measure what three routers deliver to a LAN over shaped links, beside one DR",
		Long:  "RFC 8775's Figure 2, with each router's link to the LAN shaped to 10 Mbit/s, and 24 flows that offer 77 Mbit/s.",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			rates := map[bool]samples{}
			for range max(rounds, 1) {
				for _, balanced := range []bool{false, true} {
					err := lab.Run(command.Context(), command.ErrOrStderr(), func(t lab.T) {
						rates[balanced] = append(rates[balanced], deliverThroughShapers(t, balanced))
					})
					if err != nil {
						return err
					}
				}
			}
			fmt.Fprintf(command.OutOrStdout(), "Mbit/s of UDP payload at the listener, median (range):\n"+
				"  one DR        %v\n  three routers %v\n  ratio         %.2f (target: at least 2.8)\n",
				rates[false], rates[true], rates[true].median()/rates[false].median())
			return nil
		},
	}
	command.Flags().UintVar(&rounds, "rounds", 3, "rounds")
	return command
}

// deliverThroughShapers returns the Mbit/s that reach the listener's sockets.
func deliverThroughShapers(t lab.T, balanced bool) float64 {
	const bytesPerSecond, size = 10e6 / 8, 1000
	f := topology.Figure2(3)
	f.Shared.Set("query_response_interval = \"1s\"\ndrlb = {enabled = %v}", balanced)
	l := lab.New(t, f.Topology)
	for _, router := range f.LastHops {
		shape(l, router.Interface("lan0"), bytesPerSecond, 50*size)
	}
	l.StartRouters()
	flows, carriers := f.Source.SSMFlows(plane.IPv4, 24), f.LastHops
	if !balanced {
		carriers = f.LastHops[2:]
	}
	listener, gentle := l.Listen(f.Listener, flows...), l.Send(flows, lab.Traffic{})
	listener.AwaitCarriers(flows, lab.SharedBy(carriers...))
	gentle.Stop()

	l.Send(flows, lab.Traffic{Rate: 400, Size: size})
	l.Sleep(500 * time.Millisecond) // for the buckets to empty
	listener.Reset()
	start := time.Now()
	l.Sleep(2 * time.Second)
	return float64(listener.Total(flows).Received) * size * 8 / time.Since(start).Seconds() / 1e6
}

// shape limits what an interface sends, and queues at most so many bytes.
func shape(l *lab.Lab, i *topology.Interface, bytesPerSecond, queue float64) {
	const bucket = 20_000
	l.Must(l.Namespace(i.Node).QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: l.Link(i).Attrs().Index, Parent: netlink.HANDLE_ROOT},
		Rate:       uint64(bytesPerSecond), Limit: uint32(queue), Buffer: netlink.Xmittime(uint64(bytesPerSecond), bucket),
	}))
}
