package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

type vppOptions struct {
	parts    []string
	rounds   int
	duration time.Duration
	noWorker bool
}

func vppCommand() *cobra.Command {
	var options vppOptions
	command := &cobra.Command{
		Use:   "vpp",
		Short: "Measure VPP under this router beside VPP with static routes: its rate, the time to program it, and its pauses",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if options.rounds < 1 || options.duration <= 0 {
				return errors.New("--rounds and --duration must be positive")
			}
			ctx, out, log, err := command.Context(), command.OutOrStdout(), command.ErrOrStderr(), vpplab.Available()
			if err == nil && matchesAny(options.parts, "throughput") {
				err = compareVPPThroughput(ctx, out, log, options)
			}
			if err == nil && matchesAny(options.parts, "programming") {
				err = lab.Run(ctx, log, func(t lab.T) { compareVPPProgramming(t, out, options.rounds) })
			}
			if err == nil && matchesAny(options.parts, "routes") {
				err = compareVPPPauses(ctx, out, log, options.rounds)
			}
			return err
		},
	}
	flags := command.Flags()
	flags.StringSliceVar(&options.parts, "parts", []string{"throughput", "programming", "routes"}, "parts to run")
	flags.IntVar(&options.rounds, "rounds", 7, "rounds of each part")
	flags.DurationVar(&options.duration, "duration", 2*time.Second, "length of one throughput measurement")
	flags.BoolVar(&options.noWorker, "no-worker", false, "forward on VPP's main thread")
	return command
}

func compareVPPThroughput(ctx context.Context, out, log io.Writer, options vppOptions) error {
	threads := vpplab.Options{NoOffload: true, Startup: fmt.Sprintf("cpu { main-core %d corelist-workers %d }", senderCore, forwarderCore)}
	if options.noWorker {
		threads.Startup = fmt.Sprintf("cpu { main-core %d }", forwarderCore)
	}
	driven := forwarder{bare: true, start: func(f *fanout) {
		vpplab.Start(f.Lab, f.node, threads).ConfigureRouter()
		f.startRouter(senderCore)
		f.listen()
	}}
	var rates [2]samples
	var busy samples
	for range options.rounds {
		for n, with := range []forwarder{staticVPP("static", threads), driven} {
			err := lab.Run(ctx, log, func(t lab.T) {
				result := newFanout(t, load{size: 64, outputs: 4, flows: 64}, with).flood(options.duration)
				if rates[n] = append(rates[n], result.copies/1e6); n == 1 {
					busy = append(busy, 100*result.busy)
				}
			})
			if err != nil {
				return err
			}
		}
	}
	fmt.Fprintf(out, "Millions of copies a second (64 flows, 64 bytes, four outputs), median (range):\n")
	fmt.Fprintf(out, "  static routes     %v\n  under the router  %v\n", rates[0], rates[1])
	fmt.Fprintf(out, "  ratio             %.2f (target: at least 0.95)\n", rates[1].median()/rates[0].median())
	fmt.Fprintf(out, "  the router's time %v %% of a core\n", busy)
	return nil
}

// compareVPPProgramming runs the benchmark in package vpp, which alone speaks GoVPP.
func compareVPPProgramming(t lab.T, out io.Writer, rounds int) {
	network := topology.New()
	node, host := network.Router("forwarder"), network.Host("host")
	network.Link("in", host, node)
	network.Link("out", host, node)
	l := lab.New(t, network, node)
	v := vpplab.Start(l, node, vpplab.Options{})
	figures := goBenchmark(t, "vpp", []string{"DRLBROUTER_VPP_API_SOCKET=" + v.APISocket},
		"-bench", "Programming", "-benchtime", "1x", "-count", strconv.Itoa(rounds))
	single, pipelined := figures[figure{"Programming", "single-s"}], figures[figure{"Programming", "pipelined-s"}]
	fmt.Fprintf(out, "Seconds to program 10,000 routes, median (range):\n")
	fmt.Fprintf(out, "  one call at a time %v\n  by the router      %v\n", single, pipelined)
	fmt.Fprintf(out, "  ratio              %.2f (target: at most 0.5)\n", pipelined.median()/single.median())
}
