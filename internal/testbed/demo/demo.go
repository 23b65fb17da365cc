// Package demo shows three routers sharing a LAN and outliving one of them, on
// the network of RFC 8775's Figure 2. All that it prints was measured there.
package demo

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	flowsPerFamily = 6
	measuringTime  = 2 * time.Second
)

// pace is how hard the demo drives its routers.
type pace struct {
	packetRate float64
	cover      time.Duration
}

var usualPace, slowPace = pace{200, 40 * time.Millisecond}, pace{5, time.Second}

const drawing = `
              source
                |
               core
             /  |  \
           r1   r2   r3
         ---+---+---+--- one LAN
                |
             listener

`

// network is the running figure, with its flows joined and sent.
type network interface {
	// settle waits until the given routers, and no other, share the flows.
	settle(routers []*topology.Node)
	wait(d time.Duration)
	kill(router *topology.Node)
	// reset starts a new measurement.
	reset()
	stats(flow plane.Flow) tally.Stats
}

// scenario is the figure, and the story told on it.
type scenario struct {
	*topology.Figure
	pace
	flows []plane.Flow
	out   io.Writer
}

func newScenario(out io.Writer, pace pace) *scenario {
	s := &scenario{Figure: topology.Figure2(3), pace: pace, out: out}
	s.Shared.Set(`cover = "%v"`, s.cover)
	// With one source, hashing the group alone spreads consecutive groups evenly.
	s.Shared.Set(`drlb = { source_mask = "0.0.0.0", source_mask6 = "::" }`)
	for _, family := range topology.Families {
		s.flows = append(s.flows, s.Source.SSMFlows(family, flowsPerFamily)...)
	}
	return s
}

func (s *scenario) victim() *topology.Node { return s.LastHops[1] }

func (s *scenario) say(format string, args ...any) { fmt.Fprintf(s.out, format+"\n", args...) }

func (s *scenario) play(n network) {
	fmt.Fprint(s.out, drawing)
	s.say("The listener joins %d flows, each of %.0f numbered UDP datagrams a second.", len(s.flows), s.packetRate)
	n.settle(s.LastHops)
	n.reset()
	n.wait(measuringTime)
	s.say("The three routers share them by RFC 8775. In %v the listener saw:\n", measuringTime)
	before := s.report(n, nil)

	s.say("\nKilling %s without warning. Each flow's standby holds its packets for %v; there is no BFD.\n", s.victim().Name, s.cover)
	n.reset()
	n.kill(s.victim())
	n.settle(slices.DeleteFunc(slices.Clone(s.LastHops), func(router *topology.Node) bool { return router == s.victim() }))
	n.wait(measuringTime)
	s.conclude(before, s.report(n, before))
}

// report prints what the listener has seen of each flow, and how the flows are split.
func (s *scenario) report(n network, before []tally.Stats) (all []tally.Stats) {
	table := tabwriter.NewWriter(s.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "  Group\tRouter\tReceived\tLost\tDuplicates\tPause")
	shares := map[string]int{}
	for i, flow := range s.flows {
		stats := n.stats(flow)
		all = append(all, stats)
		shares[stats.Carrier]++
		router, pause := stats.Carrier, "-"
		if before != nil && before[i].Carrier != router {
			router, pause = before[i].Carrier+" -> "+router, stats.LongestGap.Round(time.Millisecond).String()
		}
		fmt.Fprintf(table, "  %s\t%s\t%d\t%d\t%d\t%s\n", flow.Group, router, stats.Received, stats.Lost, stats.Duplicates, pause)
	}
	_ = table.Flush()
	var split []string
	for _, router := range s.LastHops {
		split = append(split, fmt.Sprintf("%s carries %d", router.Name, shares[router.Name]))
	}
	s.say("\n  %s", strings.Join(split, ", "))
	return all
}

func (s *scenario) conclude(before, after []tally.Stats) {
	var orphans, othersMoved, lost, repeated int
	var pause time.Duration
	for i, stats := range after {
		lost, repeated = lost+stats.Lost, repeated+stats.Duplicates
		if before[i].Carrier == s.victim().Name {
			orphans, pause = orphans+1, max(pause, stats.LongestGap)
		} else if stats.Carrier != before[i].Carrier {
			othersMoved++
		}
	}
	s.say("\n%s's %d flows paused for at most %v. Of the other %d flows, %d moved.",
		s.victim().Name, orphans, pause.Round(time.Millisecond), len(after)-orphans, othersMoved)
	s.say("In all, %d datagrams were lost and %d repeated.", lost, repeated)
}
