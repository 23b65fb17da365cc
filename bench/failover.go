package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

type failoverOptions struct {
	rows        []string
	runs, flows int
	duration    time.Duration
	eachFlow    bool
}

// failoverRow is an event and its targets. Every row must also lose nothing of
// the flows that it spares, and drop no session that it watches.
type failoverRow struct {
	name string
	run  func(lab.T, failoverOptions) drillOutcome
	// resumeWithin bounds the median outage, and duplicatesWithin the longest overlap.
	resumeWithin, duplicatesWithin time.Duration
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
	return append(rows,
		failoverRow{name: "sticky-cut", run: stickyFailure(cutOff), resumeWithin: 50 * ms},
		failoverRow{name: "sticky-kill", run: stickyFailure(kill), resumeWithin: 50 * ms},
		failoverRow{name: "sticky-join", run: betterRouterJoins},
		failoverRow{name: "drain", run: maintenance(drainEach)},
		failoverRow{name: "restart", run: maintenance(restartEach)},
		failoverRow{name: "mask", run: maintenance(changeMasks)},
		failoverRow{name: "third-router", run: thirdRouterStarts, duplicatesWithin: 50 * ms},
		failoverRow{name: "full-rate", run: fullRate},
	)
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
	fmt.Fprintln(table, "ROW\tFAMILY\tRUNS\tOUTAGE MS: MEDIAN (RANGE)\tLOST\tMOVED\tDUPLICATES MS\tSESSIONS DROPPED\tTARGET")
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

// printSummary takes a run's outage to be that of its slowest flow. Loss and
// moves are summed over the runs, and duplicates are the longest of any flow.
func (row failoverRow) printSummary(table io.Writer, family plane.Family, outcomes []drillOutcome) {
	var (
		outages              samples
		overlap              time.Duration
		lost, moved, dropped int
	)
	for _, outcome := range outcomes {
		var slowest time.Duration
		for flow, outage := range outcome.resumed {
			if plane.FamilyOf(flow.Group) == family {
				slowest = max(slowest, outage)
			}
		}
		outages = append(outages, slowest.Seconds()*1000)
		for flow, stats := range outcome.spared {
			if plane.FamilyOf(flow.Group) == family {
				lost, overlap = lost+stats.Lost, max(overlap, stats.DuplicateSpan)
			}
		}
		moved += len(drill.OfFamily(family, outcome.moved))
		for _, peer := range outcome.dropped {
			if plane.FamilyOf(peer) == family {
				dropped++
			}
		}
	}
	cells := []any{"-", lost, moved, inMilliseconds(overlap), "-"}
	if row.resumeWithin > 0 {
		cells[0] = fmt.Sprintf("%.0f (%.0f-%.0f)", outages.median(), slices.Min(outages), slices.Max(outages))
	}
	if outcomes[0].spared == nil {
		cells = []any{"-", "-", "-", "-", dropped}
	}
	verdict := "met"
	if outages.median() > row.resumeWithin.Seconds()*1000 || lost+moved+dropped > 0 || row.duplicatesWithin > 0 && overlap > row.duplicatesWithin {
		verdict = "MISSED"
	}
	fmt.Fprintf(table, "%s\t%v\t%d\t", row.name, family, len(outcomes))
	fmt.Fprintf(table, "%v\t%v\t%v\t%v\t%v\t", cells...)
	fmt.Fprintln(table, verdict)
}

func printEachFlow(table io.Writer, outcomes []drillOutcome) {
	lost, overlap := map[plane.Flow]int{}, map[plane.Flow]time.Duration{}
	for _, outcome := range outcomes {
		for flow, stats := range outcome.spared {
			lost[flow], overlap[flow] = lost[flow]+stats.Lost, max(overlap[flow], stats.DuplicateSpan)
		}
	}
	for _, flow := range slices.SortedFunc(maps.Keys(lost), plane.Flow.Compare) {
		fmt.Fprintf(table, "  %v\t\t\t\t%d\t\t%s\t\t\n", flow.Group, lost[flow], inMilliseconds(overlap[flow]))
	}
}

func inMilliseconds(d time.Duration) string { return fmt.Sprintf("%.0f", d.Seconds()*1000) }
