package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// world is a random network, its flows, and what is done to it.
type world struct {
	*Network
	random  *rand.Rand
	family  plane.Family
	routers []*topology.Node
	hosts   []*topology.Node
	// rps are the routers that an RP address must stay reachable at.
	rps   []*topology.Node
	flows []plane.Flow
	// sourceOf names each flow's sender.
	sourceOf map[plane.Flow]*topology.Node
	// repairs undo the faults that are still in force.
	repairs []func()
	story   io.Writer
}

const (
	sendInterval = time.Second
	// quietTime outlasts every timer of worldTimers twice over.
	quietTime   = 90 * time.Second
	worldTimers = `pim = {join_prune_interval = "8s", keepalive_period = "15s", register_suppression_time = "8s", assert_time = "20s", handover_timeout = "6s"}`
)

func pick[T any](random *rand.Rand, items []T) T { return items[random.IntN(len(items))] }

func (w *world) chance(percent int) bool { return w.random.IntN(100) < percent }

func (w *world) tell(format string, args ...any) {
	if w.story != nil {
		var elapsed time.Duration
		if w.Network != nil {
			elapsed = w.now.Sub(w.start)
		}
		_, _ = fmt.Fprintf(w.story, "time=%v WORLD %s\n", elapsed, fmt.Sprintf(format, args...))
	}
}

func newWorld(seed uint64, story io.Writer) *world {
	w := &world{random: rand.New(rand.NewPCG(seed, 1)), sourceOf: map[plane.Flow]*topology.Node{}, story: story}
	w.family = pick(w.random, topology.Families)
	t := w.drawTopology()
	w.drawSettings(t)
	w.drawFlows()
	for _, node := range w.routers {
		w.tell("%s is configured:\n%s", node, node.TOML())
	}
	w.Network = New(t, Options{Seed: seed, Log: story})
	for _, link := range t.Links {
		w.links[link].Delay = time.Duration(1+w.random.IntN(5000)) * time.Microsecond
		w.links[link].Jitter = time.Duration(w.random.IntN(2000)) * time.Microsecond
		w.tell("%s costs %d and joins %v", link.Name, link.Cost, link.Interfaces)
	}
	return w
}

// drawTopology makes a tree of routers, adds cables and LANs, and puts hosts on LANs.
func (w *world) drawTopology() *topology.Topology {
	t := topology.New()
	name := func() string { return fmt.Sprintf("link%d", len(t.Links)+1) }
	var hostLANs []*topology.Link
	if w.chance(40) {
		hostLANs = w.drawRivals(t, name)
	}
	for index, count := len(w.routers), 2+w.random.IntN(11); index < count; index++ {
		node := t.Router(fmt.Sprintf("r%d", index+1))
		switch {
		case index == 0:
		case index > 1 && w.chance(25):
			link := pick(w.random, t.Links)
			link.LAN = true
			link.Attach(node)
		default:
			t.Link(name(), pick(w.random, w.routers), node)
		}
		w.routers = append(w.routers, node)
	}
	someRouters := func(count int) []*topology.Node {
		shuffled := slices.Clone(w.routers)
		w.random.Shuffle(len(shuffled), func(a, b int) { shuffled[a], shuffled[b] = shuffled[b], shuffled[a] })
		return shuffled[:min(count, len(shuffled))]
	}
	for range w.random.IntN(4) {
		ends := someRouters(2)
		t.Link(name(), ends[0], ends[1])
	}
	for range 2 + w.random.IntN(3) {
		t.LAN(name(), someRouters(1+w.random.IntN(4))...)
	}
	lans := slices.DeleteFunc(slices.Clone(t.Links), func(link *topology.Link) bool { return !link.LAN })
	for len(hostLANs) < 3 || (len(hostLANs) < 6 && w.chance(60)) {
		hostLANs = append(hostLANs, pick(w.random, lans))
	}
	for index, lan := range hostLANs {
		host := t.Host(fmt.Sprintf("h%d", index+1))
		lan.Attach(host)
		w.hosts = append(w.hosts, host)
	}

	other, costs := 1-w.family, pick(w.random, []int{1, 3})
	for _, link := range t.Links {
		link.Cost = uint32(1 + w.random.IntN(costs))
		for _, i := range link.Interfaces {
			i.Prefix[other] = netip.Prefix{}
			if other == plane.IPv6 {
				i.LinkLocal = netip.Addr{}
			}
		}
	}
	return t
}

// drawRivals begins with two routers that feed one transit LAN, and two behind
// it that may join through different ones. It returns the LANs at the three ends.
func (w *world) drawRivals(t *topology.Topology, name func() string) []*topology.Link {
	for index := range 5 {
		w.routers = append(w.routers, t.Router(fmt.Sprintf("r%d", index+1)))
	}
	r := w.routers
	t.Link(name(), r[0], r[1])
	t.Link(name(), r[0], r[2])
	// Port numbers enter the choice among equal paths, so the transit LAN gets different ones.
	near := t.LAN(name(), r[3])
	t.LAN(name(), r[1:]...)
	return []*topology.Link{t.LAN(name(), r[0]), near, t.LAN(name(), r[4])}
}

func (w *world) drawSettings(t *topology.Topology) {
	t.SetRouters(worldTimers)
	t.SetInterfaces("hello_interval = \"3s\"\nquery_interval = \"10s\"\nquery_response_interval = \"2s\"")
	w.drawRPs(t)
	for _, node := range w.routers {
		if w.chance(20) {
			node.Set(`pim = {spt_switch = "never"}`)
		}
		if w.chance(20) {
			node.Set(`router_id = "203.0.113.%d"`, 200-node.Number)
		}
	}
	for _, link := range t.Links {
		// A feature is on for the whole link, for some of its routers, or for none.
		share := func() int { return pick(w.random, []int{0, 0, 50, 100}) }
		sticky, bfd, standby, stable := share(), share(), share(), share()
		disabled, preferred := pick(w.random, []int{0, 0, 0, 30, 100}), pick(w.random, []int{0, 0, 30})
		hash := pick(w.random, []string{"modulo", "modulo", "modulo-draft"})
		for _, i := range link.Interfaces {
			i.Set("sticky_dr = %t\ndrlb = {enabled = %t, hash = %q}", w.chance(sticky), !w.chance(disabled), hash)
			i.Set(`drlb = {standby = %t}`, w.chance(standby))
			if w.chance(stable) {
				i.Set(`drlb = {list = "stable", weights = {"%s" = %d}}`, i.NeighborAddress(w.family), 1+w.random.IntN(3))
			}
			if w.chance(bfd) {
				i.Set(`bfd = {interval = "1s", multiplier = 3}`)
			}
			if w.chance(preferred) {
				i.Set(`dr_priority = 2`)
			}
			if uplink := pick(w.random, i.Node.Interfaces); uplink != i && w.chance(15) {
				i.Set(`track = [%q]`, uplink.Name)
			}
		}
	}
}

// drawRPs sets a static RP, an anycast pair, or a BSR with two candidate RPs.
func (w *world) drawRPs(t *topology.Topology) {
	first, second := pick(w.random, w.routers), pick(w.random, w.routers)
	w.rps = []*topology.Node{first, second}
	switch mode := w.random.IntN(4); {
	case mode == 0:
		for _, node := range w.rps {
			address := node.Address(w.family)
			node.Set(`candidate_bsr = [{address = "%s", interval = "6s"}]`, address)
			node.Set(`candidate_rp = [{address = "%s", interval = "6s"}]`, address)
		}
	case mode == 1 && first != second:
		shared := first.Address(w.family)
		second.Loopback[w.family] = shared
		t.SetRouters(`rp = [{address = "%s"}]`, shared)
		for _, node := range w.rps {
			node.Set(`anycast_rp = [{address = "%s", peers = ["%s", "%s"]}]`, shared,
				first.Interfaces[0].Address(w.family), second.Interfaces[0].Address(w.family))
		}
	default:
		t.SetRouters(`rp = [{address = "%s"}]`, first.Address(w.family))
	}
}

// drawFlows lets one or two hosts send to the same few groups.
func (w *world) drawFlows() {
	for _, host := range w.hosts[:1+w.random.IntN(2)] {
		for _, flow := range slices.Concat(host.SSMFlows(w.family, 1+w.random.IntN(2)), host.ASMFlows(w.family, 1+w.random.IntN(2))) {
			w.flows = append(w.flows, flow)
			w.sourceOf[flow] = host
		}
	}
}

func (w *world) startSending() {
	for _, flow := range w.flows {
		w.After(w.upTo(10*time.Second), func() { w.Host(w.sourceOf[flow]).Send(sendInterval, flow) })
	}
}

func (w *world) isSSM(flow plane.Flow) bool {
	return slices.ContainsFunc(w.hosts[0].SSMFlows(w.family, 2), func(ssm plane.Flow) bool { return ssm.Group == flow.Group })
}

func (w *world) changeListener() {
	node, flow := pick(w.random, w.hosts), pick(w.random, w.flows)
	if !w.isSSM(flow) && w.chance(70) {
		flow.Source = netip.Addr{}
	}
	if w.chance(80) {
		w.tell("%s joins %s", node, flow)
		w.Host(node).Join(flow)
	} else {
		w.tell("%s leaves %s", node, flow)
		w.Host(node).Leave(flow)
	}
}

// disturb does one random thing, and notes how to undo it.
func (w *world) disturb() {
	node, link := pick(w.random, w.routers), pick(w.random, w.topology.Links)
	r, i := w.Router(node), pick(w.random, node.Interfaces)
	switch kind := w.random.IntN(10); {
	case kind < 2:
		w.changeListener()
	case kind == 2:
		link.Cost = uint32(1 + w.random.IntN(4))
		w.tell("%s now costs %d", link.Name, link.Cost)
	case kind == 3:
		apart := slices.DeleteFunc(slices.Clone(link.Interfaces), func(*topology.Interface) bool { return w.chance(50) })
		w.tell("%v are cut off", apart)
		w.Link(link).Partition(apart...)
		w.later(link.Name+" heals", func() { w.Link(link).Partition() })
	case kind == 4:
		w.tell("%s goes down", i)
		w.SetCarrier(i, false)
		w.later(i.String()+" comes up", func() { w.SetCarrier(i, true) })
	case !r.Running():
	case kind == 5:
		w.tell("%s drains", node)
		r.Drain()
		if w.chance(70) {
			w.later(node.Name+" resumes", func() {
				if r.Running() {
					r.Resume()
				}
			})
		}
	case kind == 6:
		w.reconfigure(r, i)
	default:
		w.stop(r, kind == 7)
	}
	w.Reroute(2 * time.Second)
}

func (w *world) reconfigure(r *Router, i *topology.Interface) {
	change := pick(w.random, []string{
		`dr_priority = 1`, `dr_priority = 3`, `sticky_dr = true`, `sticky_dr = false`, `drlb = {enabled = true}`, `drlb = {enabled = false}`,
		`drlb = {group_mask = "255.255.255.254", group_mask6 = "::fffe"}`, `drlb = {rp_mask = "0.0.0.255", rp_mask6 = "::ff"}`,
	})
	w.tell("%s is reloaded with %s", i, change)
	i.Set("%s", change)
	r.Reload()
}

func (w *world) stop(r *Router, politely bool) {
	w.tell("%s stops, politely: %t", r.node, politely)
	if politely {
		r.Stop()
	} else {
		r.Kill()
	}
	w.later(r.node.Name+" starts", func() {
		if !r.Running() {
			r.Start()
		}
	})
}

// later repairs a fault after a random time, or when the disturbances end.
func (w *world) later(what string, repair func()) {
	done := false
	once := func() {
		if !done {
			done = true
			w.tell("%s", what)
			repair()
			w.Reroute(2 * time.Second)
		}
	}
	w.repairs = append(w.repairs, once)
	w.After(w.upTo(30*time.Second), once)
}

// live runs the disturbances, repairs them, and perhaps kills one router for good.
func (w *world) live() {
	w.startSending()
	for range 2 + w.random.IntN(16) {
		w.After(w.upTo(10*time.Second), w.changeListener)
	}
	loss := pick(w.random, []float64{0, 0, 0.02, 0.2})
	for _, link := range w.topology.Links {
		w.Link(link).Loss = loss
	}
	for range w.random.IntN(9) {
		w.Run(w.upTo(8 * time.Second))
		w.disturb()
	}
	w.Run(10 * time.Second)
	w.tell("the loss of %v ends", loss)
	for _, link := range w.topology.Links {
		w.Link(link).Loss = 0
	}
	for _, repair := range w.repairs {
		repair()
	}
	if victim := pick(w.random, w.routers); w.chance(40) && w.survivesWithout(victim) {
		w.Run(w.upTo(10 * time.Second))
		w.tell("%s dies for good", victim)
		w.Router(victim).Kill()
		w.Reroute(2 * time.Second)
	}
	w.Run(quietTime)
}

// survivesWithout reports whether every other router still reaches every link with a router or host on it.
func (w *world) survivesWithout(victim *topology.Node) bool {
	if slices.Contains(w.rps, victim) {
		return false
	}
	routes := w.topology.Routes(w.rps[0], victim)
	return !slices.ContainsFunc(w.topology.Links, func(link *topology.Link) bool {
		prefix := link.Interfaces[0].Prefix[w.family].Masked()
		return !slices.ContainsFunc(routes, func(route topology.Route) bool { return route.Prefix == prefix })
	})
}
