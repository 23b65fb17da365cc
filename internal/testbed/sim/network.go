// Package sim runs a topology on virtual time, in one goroutine: the real
// control plane, BFD and pipeline in each router, on in-memory ports. A seed
// fixes the whole run.
//
//	figure := topology.Figure2(3)
//	network := sim.New(figure.Topology, sim.Options{Seed: 1})
//	flows := figure.Source.SSMFlows(plane.IPv4, 24)
//	listener := network.Host(figure.Listener)
//	listener.Join(flows...)
//	network.Host(figure.Source).Send(10*time.Millisecond, flows...)
//	network.Run(15 * time.Second)
//	fmt.Println(listener.Tally.Total(flows))
//
// A scenario is program text, so a mistake in one panics.
package sim

import (
	"io"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Options are the settings of a run.
type Options struct {
	Seed uint64
	// Log, if set, receives every router's log at debug level, with virtual times.
	Log io.Writer
	// Textbook routers have none of this router's additions to RFC 7761.
	Textbook []*topology.Node
	// CannotHold are routers whose forwarding plane holds no packets, as VPP's and the first release's do not.
	CannotHold []*topology.Node
	// Metric, if set, turns the cost of a router's route into what its kernel reports.
	Metric func(node *topology.Node, cost uint32) (preference, metric uint32)
}

// Network is a running topology.
type Network struct {
	topology *topology.Topology
	options  Options
	random   *rand.Rand
	start    time.Time
	now      time.Time
	events   timers.Queue[func()]

	links   map[*topology.Link]*Link
	routers map[*topology.Node]*Router
	hosts   map[*topology.Node]*Host
	// down are the interfaces without carrier.
	down map[*topology.Interface]bool
}

// New starts every node of a topology.
func New(t *topology.Topology, options Options) *Network {
	start := time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)
	n := &Network{
		topology: t, options: options, random: rand.New(rand.NewPCG(options.Seed, 0)), start: start, now: start,
		links: map[*topology.Link]*Link{}, routers: map[*topology.Node]*Router{}, hosts: map[*topology.Node]*Host{},
		down: map[*topology.Interface]bool{},
	}
	for _, link := range t.Links {
		n.links[link] = newLink(n, link)
	}
	for _, node := range t.Nodes {
		if node.Router {
			n.routers[node] = &Router{network: n, node: node, routes: t.Routes(node)}
		} else {
			n.hosts[node] = newHost(n, node)
		}
	}
	for _, node := range t.Routers() {
		n.routers[node].Start()
	}
	return n
}

// Router returns a running or stopped router.
func (n *Network) Router(node *topology.Node) *Router { return n.routers[node] }

// Host returns a host.
func (n *Network) Host(node *topology.Node) *Host { return n.hosts[node] }

// Link returns a link.
func (n *Network) Link(link *topology.Link) *Link { return n.links[link] }

// Now returns the virtual time.
func (n *Network) Now() time.Time { return n.now }

// After schedules an action.
func (n *Network) After(delay time.Duration, action func()) {
	n.events.Set(new(timers.Timer), n.now.Add(delay), action)
}

// livelock is more events than any network has at one instant.
const livelock = 200_000

// Run lets virtual time pass.
func (n *Network) Run(duration time.Duration) {
	end := n.now.Add(duration)
	for atOnce := 0; ; atOnce++ {
		if atOnce > livelock {
			panic("virtual time stands still at " + n.now.Sub(n.start).String())
		}
		next := n.events.Deadline()
		if next.IsZero() || next.After(end) {
			n.now = end
			return
		}
		if next.After(n.now) {
			n.now, atOnce = next, 0
		}
		action, _ := n.events.Expire(n.now)
		action()
	}
}

// SetCarrier takes an interface down or up, and a cable's other end with it.
// Routes stay as they are until Reroute.
func (n *Network) SetCarrier(i *topology.Interface, up bool) {
	ends := i.Link.Interfaces
	if i.Link.LAN {
		ends = []*topology.Interface{i}
	}
	for _, end := range ends {
		n.down[end] = !up
		if r := n.routers[end.Node]; r != nil {
			r.reportLinks()
		}
	}
}

// Reroute gives each router, within the given time, the shortest paths around
// stopped routers and interfaces without carrier.
func (n *Network) Reroute(within time.Duration) {
	for _, node := range n.topology.Routers() {
		r := n.routers[node]
		n.After(n.upTo(within), func() { r.SetRoutes(n.topology.Routes(node, n.failedParts(node)...)) })
	}
}

func (n *Network) failedParts(viewpoint *topology.Node) []topology.Part {
	var failed []topology.Part
	for _, node := range n.topology.Nodes {
		if node.Router && node != viewpoint && !n.routers[node].Running() {
			failed = append(failed, node)
		}
		for _, i := range node.Interfaces {
			if n.down[i] {
				failed = append(failed, i)
			}
		}
	}
	return failed
}

func (n *Network) upTo(limit time.Duration) time.Duration {
	return time.Duration(n.random.Int64N(int64(limit) + 1))
}

func (n *Network) logger(node *topology.Node) *slog.Logger {
	if n.options.Log == nil {
		return slog.New(slog.DiscardHandler)
	}
	virtualTime := func(_ []string, attribute slog.Attr) slog.Attr {
		if attribute.Key == slog.TimeKey {
			return slog.Duration(slog.TimeKey, n.now.Sub(n.start))
		}
		return attribute
	}
	handler := slog.NewTextHandler(n.options.Log, &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: virtualTime})
	return slog.New(handler).With("router", node.Name)
}
