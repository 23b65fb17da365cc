package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/plane"
)

const failoverHeading = "ROW\tFAMILY\tRUNS\tOUTAGE OR PAUSE MS: MEDIAN (RANGE)\tLOST\tREPEATED\tOUT OF ORDER\tMOVED\tSESSIONS DROPPED\tTARGET"

// familySummary is a row's runs in one family. A run's outage is that of its slowest flow, and the counts are sums.
type familySummary struct {
	outages        samples
	spared         tally.Stats
	moved, dropped int
}

func summarise(family plane.Family, outcomes []drillOutcome) (s familySummary) {
	for _, outcome := range outcomes {
		var slowest time.Duration
		for flow, outage := range outcome.resumed {
			if plane.FamilyOf(flow.Group) == family {
				slowest = max(slowest, outage)
			}
		}
		s.outages = append(s.outages, slowest.Seconds()*1000)
		for flow, stats := range outcome.spared {
			if plane.FamilyOf(flow.Group) == family {
				s.spared = addFaults(s.spared, stats)
			}
		}
		s.moved += len(drill.OfFamily(family, outcome.moved))
		for _, peer := range outcome.dropped {
			if plane.FamilyOf(peer) == family {
				s.dropped++
			}
		}
	}
	return s
}

func addFaults(a, b tally.Stats) tally.Stats {
	return tally.Stats{Lost: a.Lost + b.Lost, Duplicates: a.Duplicates + b.Duplicates, Reordered: a.Reordered + b.Reordered}
}

func (row failoverRow) isMetBy(s familySummary) bool {
	switch {
	case s.spared.Lost+s.moved+s.dropped > 0, row.exact && s.spared.Duplicates+s.spared.Reordered > 0:
		return false
	case row.resumeWithin > 0:
		return s.outages.median() <= row.resumeWithin.Seconds()*1000
	default:
		return row.pauseWithin == 0 || slices.Max(s.outages) <= row.pauseWithin.Seconds()*1000
	}
}

func (row failoverRow) printSummary(table io.Writer, family plane.Family, outcomes []drillOutcome) {
	s := summarise(family, outcomes)
	cells := []any{"-", s.spared.Lost, s.spared.Duplicates, s.spared.Reordered, s.moved, "-"}
	if longest := slices.Max(s.outages); longest > 0 {
		cells[0] = fmt.Sprintf("%.0f (%.0f-%.0f)", s.outages.median(), slices.Min(s.outages), longest)
	}
	if outcomes[0].spared == nil {
		cells = []any{"-", "-", "-", "-", "-", s.dropped}
	}
	verdict := "met"
	if !row.isMetBy(s) {
		verdict = "MISSED"
	}
	fmt.Fprintf(table, "%s\t%v\t%d\t", row.name, family, len(outcomes))
	fmt.Fprintf(table, "%v\t%v\t%v\t%v\t%v\t%v\t", cells...)
	fmt.Fprintln(table, verdict)
}

func printEachFlow(table io.Writer, outcomes []drillOutcome) {
	sums := map[plane.Flow]tally.Stats{}
	for _, outcome := range outcomes {
		for flow, stats := range outcome.spared {
			sums[flow] = addFaults(sums[flow], stats)
		}
	}
	for _, flow := range slices.SortedFunc(maps.Keys(sums), plane.Flow.Compare) {
		fmt.Fprintf(table, "  %v\t\t\t\t%d\t%d\t%d\t\t\t\n", flow.Group, sums[flow].Lost, sums[flow].Duplicates, sums[flow].Reordered)
	}
}
