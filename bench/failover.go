package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

type failoverOptions struct {
	rows            []string
	runs, flows     int
	duration, quiet time.Duration
	eachFlow        bool
}

// failoverRow is an event and its targets. Every row must also lose nothing of
// the flows that it spares, and drop no session that it watches.
type failoverRow struct {
	name string
	run  func(lab.T, failoverOptions) drillOutcome
	// resumeWithin bounds the median outage, and pauseWithin the longest pause of any run.
	resumeWithin, pauseWithin time.Duration
	// exact allows no datagram twice, and none out of order.
	exact bool
	// once is for a row that is long enough with one run.
	once bool
}

func failoverRows() (rows []failoverRow) {
	const ms = time.Millisecond
	for _, kind := range []struct {
		failoverRow
		failure func(int, fault) func(lab.T, failoverOptions) drillOutcome
	}{
		{failoverRow{name: "bfd", resumeWithin: 50 * ms}, balancedFailure},
		{failoverRow{name: "crowd", resumeWithin: 100 * ms}, crowdedFailure},
		{failoverRow{name: "watch", resumeWithin: 3 * time.Second}, watchedFailure},
	} {
		add := func(event string, place int, f fault) {
			row := kind.failoverRow
			row.name, row.run = row.name+"-"+event, kind.failure(place, f)
			rows = append(rows, row)
		}
		add("cut-gdr", aGDR, cutOff)
		add("cut-dr", theDR, cutOff)
		add("kill-gdr", aGDR, kill)
		add("kill-dr", theDR, kill)
		if kind.name == "watch" {
			add("uplink-gdr", aGDR, (*drill.Drill).SilenceUplink)
			add("uplink-dr", theDR, (*drill.Drill).SilenceUplink)
			add("routes-gdr", aGDR, loseRoutes)
			add("routes-dr", theDR, loseRoutes)
		}
	}
	return slices.Concat(rows, coverRows(), []failoverRow{
		{name: "sticky-cut", run: stickyFailure(cutOff), resumeWithin: 50 * ms},
		{name: "sticky-kill", run: stickyFailure(kill), resumeWithin: 50 * ms},
		{name: "sticky-join", run: betterRouterJoins, exact: true},
		{name: "drain", run: maintenance(drainEach), exact: true},
		{name: "restart", run: maintenance(restartEach), exact: true},
		{name: "mask", run: maintenance(changeMasks), exact: true},
		{name: "third-router", run: thirdRouterStarts, exact: true},
		{name: "source-tree", run: switchToSourceTrees, exact: true},
		{name: "full-rate", run: fullRate},
	})
}

func failoverCommand() *cobra.Command {
	var options failoverOptions
	var names []string
	for _, row := range failoverRows() {
		names = append(names, row.name)
	}
	command := &cobra.Command{
		Use:   "failover",
		Short: "Measure outages, loss and duplicates when routers die, leave or join",
		Long: "Each run builds RFC 8775's Figure 2 afresh, with real routers and numbered UDP in both families.\n" +
			"The rows are: " + strings.Join(names, ", ") + ".",
		Example: "  go run ./bench failover --rows 'bfd-*,drain' --runs 3",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return runFailover(command.Context(), command.OutOrStdout(), command.ErrOrStderr(), options)
		},
	}
	flags := command.Flags()
	flags.StringSliceVar(&options.rows, "rows", []string{"*"}, "rows to run, as names or patterns")
	flags.IntVar(&options.runs, "runs", 10, "runs of each row")
	flags.IntVar(&options.flows, "flows", 10_000, "flows joined in the crowd rows, half in each family")
	flags.DurationVar(&options.duration, "duration", time.Minute, "length of a full-rate run")
	flags.DurationVar(&options.quiet, "quiet", 10*time.Minute, "length of the cover-quiet row's one run")
	flags.BoolVar(&options.eachFlow, "each-flow", false, "also print each flow's loss and duplicates")
	return command
}

func runFailover(ctx context.Context, out, log io.Writer, options failoverOptions) error {
	rows := slices.DeleteFunc(failoverRows(), func(row failoverRow) bool {
		return !matchesAny(options.rows, row.name)
	})
	if len(rows) == 0 || options.runs < 1 || options.flows < 2000 {
		return errors.New("--rows must match a row (see --help), --runs be at least 1 and --flows at least 2000")
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, failoverHeading)
	defer table.Flush()
	for _, row := range rows {
		fmt.Fprintf(log, "%s ...\n", row.name)
		outcomes, err := row.runAll(ctx, log, options)
		if err != nil {
			return fmt.Errorf("%s: %w", row.name, err)
		}
		for _, family := range topology.Families {
			row.printSummary(table, family, outcomes)
		}
		if options.eachFlow {
			printEachFlow(table, outcomes)
		}
	}
	return nil
}

func (row failoverRow) runAll(ctx context.Context, log io.Writer, options failoverOptions) ([]drillOutcome, error) {
	outcomes := make([]drillOutcome, options.runs)
	if row.once {
		outcomes = outcomes[:1]
	}
	for n := range outcomes {
		if err := lab.Run(ctx, log, func(t lab.T) { outcomes[n] = row.run(t, options) }); err != nil {
			return nil, err
		}
		if outcomes[n].note != "" {
			fmt.Fprintln(log, outcomes[n].note)
		}
	}
	return outcomes, nil
}
