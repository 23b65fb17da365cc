// Package drill is RFC 8775's Figure 2 under traffic, on real processes, for the
// tests and the benchmark that then take routers away.
package drill

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// LAN is the name of the last hops' shared interface.
const LAN = "lan0"

// Settings for the LAN.
const (
	Standby = `drlb = {list = "stable", standby = true}`
	Sticky  = "sticky_dr = true\ndrlb = {enabled = false}"
)

// BFD returns the setting for an interval, with a multiplier of 3.
func BFD(interval time.Duration) string {
	return fmt.Sprintf(`bfd = {interval = "%v", multiplier = 3}`, interval)
}

// Drill is the network, and the listener's view of its flows.
type Drill struct {
	*lab.Lab
	Figure *topology.Figure
	// Routers are the last hops. Of equal priorities the last is DR.
	Routers  []*topology.Node
	Flows    []plane.Flow
	Listener *lab.Listener
}

// New builds the network with three last hops and the core as RP, and starts
// nothing. Timers are the defaults, unless the LAN's settings say otherwise.
func New(t lab.T, settings ...string) *Drill {
	t.Helper()
	f := topology.Figure2(3)
	return newOn(t, f, f.Core, settings)
}

func newOn(t lab.T, f *topology.Figure, rp *topology.Node, settings []string) *Drill {
	t.Helper()
	f.SetRP(rp)
	for _, setting := range settings {
		f.Shared.Set("%s", setting)
	}
	return &Drill{Lab: lab.New(t, f.Topology), Figure: f, Routers: f.LastHops}
}

// AddFlows adds so many source-specific and any-source flows in each family.
func (d *Drill) AddFlows(ssm, asm int) {
	for _, family := range topology.Families {
		d.Flows = slices.Concat(d.Flows, d.Figure.Source.SSMFlows(family, ssm), d.Figure.Source.ASMFlows(family, asm))
	}
}

// Begin starts the core and the given last hops, joins the flows and sends them.
func (d *Drill) Begin(rate float64, routers ...*topology.Node) {
	d.T.Helper()
	d.Join(routers...)
	d.Send(d.Flows, lab.Traffic{Rate: rate})
}

// Join is Begin without the sending.
func (d *Drill) Join(routers ...*topology.Node) {
	d.T.Helper()
	if d.Figure.Core != nil {
		routers = append([]*topology.Node{d.Figure.Core}, routers...)
	}
	d.StartRouters(routers...)
	d.Listener = d.Listen(d.Figure.Listener)
	for _, flow := range d.Flows {
		if !IsSSM(flow) {
			flow = plane.Flow{Group: flow.Group}
		}
		d.Listener.Join(flow)
	}
}

// IsSSM reports whether a flow's group is in the default source-specific ranges.
func IsSSM(flow plane.Flow) bool {
	group := flow.Group.AsSlice()
	return group[0] == 232 || (flow.Group.Is6() && group[1]>>4 == 3)
}

// AwaitShared waits until just these routers carry the flows, each some of each
// family. The listener's measurement goes on.
func (d *Drill) AwaitShared(routers ...*topology.Node) {
	d.T.Helper()
	d.Listener.AwaitCarriers(d.Flows, func(carriers map[plane.Flow]string) error {
		for _, family := range topology.Families {
			some := map[plane.Flow]string{}
			for _, flow := range OfFamily(family, d.Flows) {
				some[flow] = carriers[flow]
			}
			if err := lab.SharedBy(routers...)(some); err != nil {
				return fmt.Errorf("%v: %w", family, err)
			}
		}
		return nil
	})
}

// Settle is AwaitShared, and then starts a measurement.
func (d *Drill) Settle(routers ...*topology.Node) {
	d.T.Helper()
	d.AwaitShared(routers...)
	d.Listener.Reset()
}

// Others returns the last hops but one.
func (d *Drill) Others(router *topology.Node) []*topology.Node {
	return slices.DeleteFunc(slices.Clone(d.Routers), func(other *topology.Node) bool { return other == router })
}

// Split returns the flows that a router carries, and the rest.
func (d *Drill) Split(router *topology.Node) (its, rest []plane.Flow) {
	carriers := d.Listener.Carriers(d.Flows)
	for _, flow := range d.Flows {
		if carriers[flow] == router.Name {
			its = append(its, flow)
		} else {
			rest = append(rest, flow)
		}
	}
	return its, rest
}

// Moved returns those of the flows that, in this measurement, any router has
// carried but the one that did before.
func (d *Drill) Moved(flows []plane.Flow, before map[plane.Flow]string) []plane.Flow {
	return slices.DeleteFunc(slices.Clone(flows), func(flow plane.Flow) bool {
		carriers := d.Listener.Stats(flow).Carriers
		delete(carriers, before[flow])
		return len(carriers) == 0
	})
}

// OfFamily returns the flows of one family.
func OfFamily(family plane.Family, flows []plane.Flow) []plane.Flow {
	return slices.DeleteFunc(slices.Clone(flows), func(flow plane.Flow) bool { return plane.FamilyOf(flow.Group) != family })
}

// Show returns one of a router's tables.
func Show[Row any](l *lab.Lab, router *topology.Node, table string) (rows []Row) {
	l.T.Helper()
	l.Router(router).JSON(&rows, "show", table)
	return rows
}

// AwaitBFD waits until the routers' sessions with one another are up, at their
// full pace, in both families.
func (d *Drill) AwaitBFD(routers ...*topology.Node) {
	d.T.Helper()
	for _, router := range routers {
		d.Wait(router.Name+"'s BFD sessions", func() error {
			sessions := Show[status.Session](d.Lab, router, "bfd")
			up := slices.DeleteFunc(slices.Clone(sessions), func(s status.Session) bool {
				return s.State != "up" || s.RemoteState != "up" || s.DetectionTime != 3*s.TransmitInterval
			})
			if len(up) != 2*(len(routers)-1) {
				return fmt.Errorf("they are %+v", sessions)
			}
			return nil
		})
	}
}

// AwaitPulled waits until the core sends each of so many (S,G) flows to a set
// of last hops that is accepted, and returns the sets.
func (d *Drill) AwaitPulled(flows int, accept func(routers []string) bool) (pulled map[plane.Flow][]string) {
	d.T.Helper()
	d.Wait("the last hops' Joins", func() error {
		pulled = map[plane.Flow][]string{}
		for _, route := range Show[status.Route](d.Lab, d.Figure.Core, "routes") {
			flow := plane.Flow{Source: route.Source, Group: route.Group}
			if flow.AnySource() {
				continue
			}
			for _, output := range route.Outputs {
				if output.Forwarding {
					pulled[flow] = append(pulled[flow], strings.Replace(output.Interface, "down", "r", 1))
				}
			}
			if slices.Sort(pulled[flow]); !accept(pulled[flow]) {
				return fmt.Errorf("%v goes to %v", flow, pulled[flow])
			}
		}
		if len(pulled) != flows {
			return fmt.Errorf("the core sends %d of %d flows", len(pulled), flows)
		}
		return nil
	})
	return pulled
}

// ByTwo accepts a flow that has an owner and a standby.
func ByTwo(routers []string) bool { return len(routers) == 2 }

// By accepts a flow that goes to just these routers, in the order of their names.
func By(nodes ...*topology.Node) func([]string) bool {
	return func(routers []string) bool {
		return slices.EqualFunc(nodes, routers, func(node *topology.Node, name string) bool { return node.Name == name })
	}
}
