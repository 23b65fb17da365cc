package main

import (
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

const memoryRoundTime = 300 * time.Millisecond

func memoryCommand() *cobra.Command {
	var rounds uint
	command := &cobra.Command{
		Use:   "memory",
		Short: "Measure the pipeline's time for a packet with no links, beside VPP's nodes",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return lab.Run(command.Context(), command.ErrOrStderr(), func(t lab.T) { compareInMemory(t, command.OutOrStdout(), max(rounds, 1)) })
		},
	}
	command.Flags().UintVar(&rounds, "rounds", 5, "rounds")
	return command
}

func compareInMemory(t lab.T, out io.Writer, rounds uint) {
	const base, large, vppName = "IPv4/flows=64/outputs=1", "IPv4/flows=100000/outputs=1", "VPP, IPv4/flows=64/outputs=1"
	var measureVPP func() float64
	if err := vpplab.Available(); err != nil {
		t.Logf("leaving VPP out: %v", err)
	} else {
		measureVPP = startVPPGenerator(t)
	}
	times, allocations := map[string]samples{}, 0.0
	for range rounds {
		for key, values := range goBenchmark(t, "pipeline", nil, "-bench", "Forward$|Cover$", "-benchmem", "-benchtime", memoryRoundTime.String()) {
			switch name := strings.TrimPrefix(key.name, "Forward/"); key.unit {
			case "ns/packet":
				times[name] = append(times[name], values...)
			case "allocs/op":
				allocations = max(allocations, slices.Max(values))
			}
		}
		if measureVPP != nil {
			times[vppName] = append(times[vppName], measureVPP())
		}
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer table.Flush()
	fmt.Fprintln(table, "64-byte frames\tns a packet: median (range)")
	for _, name := range slices.Sorted(maps.Keys(times)) {
		fmt.Fprintf(table, "%s\t%v\n", name, times[name])
	}
	if measureVPP != nil {
		fmt.Fprintf(table, "64 flows / VPP\t%.2f (target: at most 0.5)\n", times[base].median()/times[vppName].median())
	}
	fmt.Fprintf(table, "100,000 flows / 64\t%.2f (target: at most 3)\n", times[large].median()/times[base].median())
	for _, family := range topology.Families {
		standby, forwarded := times[fmt.Sprintf("Cover/%v/standby", family)], times[fmt.Sprintf("%v/flows=64/outputs=1", family)]
		fmt.Fprintf(table, "%v: a standby's two copies / a forwarded packet\t%.2f (target: at most 3)\n", family, standby.median()/forwarded.median())
	}
	fmt.Fprintf(table, "allocations a vector\t%v\n", allocations)
}

// vppForwardingNodes do the pipeline's work. VPP's generator and output are left out of its time.
var vppForwardingNodes = []string{
	"ethernet-input", "ip4-input", "ip4-mfib-forward-lookup", "ip4-mfib-forward-rpf", "ip4-replicate", "ip4-rewrite-mcast",
}

// startVPPGenerator returns a function that runs VPP's packet generator for a
// round, and gives the nanoseconds a packet by VPP's own count of each node's clocks.
func startVPPGenerator(t lab.T) func() float64 {
	network := topology.New()
	node, source := network.Router("forwarder"), network.Host("source")
	network.Link("unused", source, node)
	l := lab.New(t, network, node)
	v := vpplab.Start(l, node, vpplab.Options{})
	flows := source.SSMFlows(plane.IPv4, 64)
	var commands []string
	for n := range 2 {
		commands = append(commands, fmt.Sprintf("create packet-generator interface pg%d", n),
			fmt.Sprintf("set interface state pg%d up", n), fmt.Sprintf("set interface ip address pg%d 203.0.113.%d/25", n, 1+128*n))
	}
	commands = append(commands, staticRoutes(flows[0], len(flows), "pg0", "pg1")...)
	v.Exec(append(commands, fmt.Sprintf("packet-generator new { name flows node ethernet-input source pg0 size 64-64 data {"+
		" IP4: 02:00:00:00:00:01 -> 01:00:5e:01:01:01 UDP: %s -> %s - %s UDP: 9 -> 9 incrementing 22 } }",
		flows[0].Source, flows[0].Group, flows[len(flows)-1].Group))...)

	number := func(pattern, text string) float64 {
		match := regexp.MustCompile(pattern).FindStringSubmatch(text)
		if match == nil {
			t.Fatalf("no %s in\n%s", pattern, text)
		}
		value, err := strconv.ParseFloat(match[1], 64)
		l.Must(err)
		return value
	}
	return func() (nanoseconds float64) {
		v.Exec("packet-generator enable-stream")
		v.Exec("clear runtime")
		l.Sleep(memoryRoundTime)
		v.Exec("packet-generator disable-stream")
		runtime, gigahertz := v.CLI("show runtime"), number(`(\S+) GHz`, v.CLI("show cpu"))
		for _, name := range vppForwardingNodes {
			nanoseconds += number(`(?m)^`+name+` .* (\S+) +\S+ *$`, runtime) / gigahertz
		}
		return nanoseconds
	}
}
