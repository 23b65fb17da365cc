package main

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func routesCommand() *cobra.Command {
	var count, rounds, vppRounds int
	command := &cobra.Command{
		Use:   "routes",
		Short: "Measure the start, a reroute and the memory beside a large unicast table, and VPP's pauses",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx, out, log := command.Context(), command.OutOrStdout(), command.ErrOrStderr()
			for _, routes := range []int{10, count} {
				if err := lab.Run(ctx, log, func(t lab.T) { newRoutedLab(t, routes).measure(out, max(rounds, 1)) }); err != nil {
					return err
				}
			}
			if err := vpplab.Available(); err != nil || vppRounds == 0 {
				fmt.Fprintln(out, "VPP is left out")
				return nil
			}
			return compareVPPPauses(ctx, out, log, vppRounds)
		},
	}
	command.Flags().IntVar(&count, "routes", 500_000, "host routes in the large table")
	command.Flags().IntVar(&rounds, "rounds", 10, "starts, and reroutes of each kind")
	command.Flags().IntVar(&vppRounds, "vpp-rounds", 3, "rounds of a minute on VPP")
	return command
}

// routedLab is a last hop with two uplinks to the first hop, and many routes by a third link.
type routedLab struct {
	*lab.Lab
	last, listener *topology.Node
	uplinks        [2]*topology.Interface
	flows          []plane.Flow
	routes         int
	// second and secondIndex are of the second uplink.
	second      *lab.Capture
	secondIndex int
}

func newRoutedLab(t lab.T, routes int) *routedLab {
	network := topology.New()
	source, first, last, listener := network.Host("source"), network.Router("first"), network.Router("last"), network.Host("listener")
	network.Link("src0", source, first)
	r := &routedLab{last: last, listener: listener, routes: routes, flows: slices.Concat(source.SSMFlows(plane.IPv4, 1), source.SSMFlows(plane.IPv6, 1))}
	for n := range r.uplinks {
		r.uplinks[n] = network.Link(fmt.Sprint("up", n), first, last).Interfaces[1]
	}
	r.uplinks[1].Link.Cost = 2
	network.Link("lan0", last, listener)
	network.Link("wan0", last, network.Host("world")).Interfaces[0].Unrouted = true
	r.Lab = lab.New(t, network)
	r.Patience = 5 * time.Minute // for the table to load
	r.ip(append(hostRoutes("add", routes), "link add name spare type veth peer name spare-peer", "link set dev spare up")...)
	r.second, r.secondIndex = r.Capture(r.uplinks[1]), r.Link(r.uplinks[1]).Attrs().Index
	r.Start(first)
	r.Send(r.flows, lab.Traffic{Rate: 2000})
	return r
}

// hostRoutes are of IPv4 as far as the range for benchmarks lasts, and then of IPv6.
func hostRoutes(verb string, count int) (commands []string) {
	const mostIPv4 = 90_000
	address := netip.MustParseAddr("198.18.128.0")
	for n := range count {
		if n == min(mostIPv4, count/2) {
			address = netip.MustParseAddr("2001:db8:f000::")
		}
		commands, address = append(commands, fmt.Sprintf("route %s %s dev wan0", verb, address)), address.Next()
	}
	return commands
}

func (r *routedLab) ip(commands ...string) {
	batch := exec.Command("ip", "-batch", "-")
	batch.Stdin = strings.NewReader(strings.Join(commands, "\n"))
	if process := r.Spawn(r.last, batch); process.Wait() != 0 {
		r.T.Fatalf("%s", process.Log())
	}
}

func (r *routedLab) measure(out io.Writer, rounds int) {
	fmt.Fprintf(out, "Linux with %d host routes, median (range):\n", r.routes)
	listener := r.Listen(r.listener, r.flows...)
	var starts samples
	delivered := r.Capture(r.listener.Interfaces[0])
	for round := range rounds {
		if round > 0 {
			r.Router(r.last).Stop()
		}
		delivered.Clear()
		began := time.Now()
		r.Launch(r.last)
		starts = append(starts, r.slowestArrival(delivered, began))
	}
	fmt.Fprintf(out, "  from the start to the first delivery  %v ms\n", starts)

	churn := min(r.routes, 20_000)
	for _, row := range []struct {
		name   string
		before []string
	}{
		{"nothing else", nil},
		{"a link's change", []string{"link set dev spare-peer up", "link set dev spare-peer down"}},
		{"a nexthop's deletion", []string{"nexthop add id 1 dev wan0", "nexthop del id 1"}},
		{"an address's deletion", []string{"address add 203.0.113.1/24 dev spare", "address del 203.0.113.1/24 dev spare"}},
		{fmt.Sprint(2*churn, " changes of routes"), slices.Concat(hostRoutes("del", churn), hostRoutes("add", churn))},
	} {
		var delays reroutes
		for range rounds {
			r.ip(row.before...)
			r.reroute(&delays, listener, func() { r.preferSecondUplink(true) })
			r.preferSecondUplink(false)
			listener.AwaitCarriers(r.flows, nil)
		}
		fmt.Fprintf(out, "  a reroute after %-26s  %v\n", row.name, delays)
	}
	var delays reroutes
	for range rounds {
		r.loseCarrier(&delays, listener)
	}
	fmt.Fprintf(out, "  a reroute to a backup route, at a loss of carrier  %v\n", delays)
	now, peak := r.Router(r.last).Resident()
	fmt.Fprintf(out, "  memory, with packet buffers  %.0f MiB, and %.0f at the peak\n", now, peak)
}

// routeBySecondUplink leads to a flow's source.
func (r *routedLab) routeBySecondUplink(flow plane.Flow, bits, metric int) *netlink.Route {
	uplink, to := r.uplinks[1], netip.PrefixFrom(flow.Source, bits).Masked().Addr()
	return &netlink.Route{
		Dst: &net.IPNet{IP: to.AsSlice(), Mask: net.CIDRMask(bits, to.BitLen())}, Priority: metric, LinkIndex: r.secondIndex,
		Gw: uplink.Link.Interfaces[0].NeighborAddress(plane.FamilyOf(to)).AsSlice(),
	}
}

// preferSecondUplink adds or removes a host route to each source.
func (r *routedLab) preferSecondUplink(prefer bool) {
	change := r.Namespace(r.last).RouteDel
	if prefer {
		change = r.Namespace(r.last).RouteAdd
	}
	for _, flow := range r.flows {
		r.Must(change(r.routeBySecondUplink(flow, flow.Source.BitLen(), 0)))
	}
}

// loseCarrier leaves the kernel with its route by the first uplink, and a worse one by the second.
func (r *routedLab) loseCarrier(delays *reroutes, listener *lab.Listener) {
	for _, flow := range r.flows {
		r.Must(r.Namespace(r.last).RouteReplace(r.routeBySecondUplink(flow, 0, 5000)))
	}
	r.Sleep(time.Second) // the kernel tells of one lost carrier a second
	r.reroute(delays, listener, r.unplugFirstUplink)
	r.Plug(r.uplinks[0])
	r.Until("the second uplink to fall silent", func() bool {
		r.second.Clear()
		r.Sleep(100 * time.Millisecond)
		return len(r.second.Frames()) == 0
	})
}

// unplugFirstUplink returns once the kernel has told of the lost carrier.
func (r *routedLab) unplugFirstUplink() {
	updates, done := make(chan netlink.LinkUpdate, 64), make(chan struct{})
	defer close(done)
	r.Must(netlink.LinkSubscribeAt(r.Namespace(r.last).FD, updates, done))
	r.Unplug(r.uplinks[0])
	for giveUp := time.After(r.Patience); ; {
		select {
		case update, open := <-updates:
			if !open {
				r.T.Fatalf("the kernel's news of links has ended")
			}
			if link := update.Attrs(); link.Name == r.uplinks[0].Name && link.Flags&net.FlagRunning == 0 {
				return
			}
		case <-giveUp:
			r.T.Fatalf("%s has kept its carrier", r.uplinks[0])
		}
	}
}

// reroutes are in milliseconds. When a carrier changes, the kernel walks all its
// IPv6 routes before it tells of the change or accepts another, so that part is given too.
type reroutes struct{ whole, kernel samples }

func (r reroutes) String() string {
	var rest samples
	for n := range r.whole {
		rest = append(rest, max(r.whole[n]-r.kernel[n], 0))
	}
	return fmt.Sprintf("%v ms: %v until the kernel tells of it, then %v", r.whole, r.kernel, rest)
}

// reroute times a change to the first packets on the second uplink. Their entries come before their Joins.
func (r *routedLab) reroute(delays *reroutes, listener *lab.Listener, change func()) {
	r.second.Clear()
	began := time.Now()
	change()
	delays.kernel = append(delays.kernel, time.Since(began).Seconds()*1000)
	delays.whole = append(delays.whole, r.slowestArrival(r.second, began))
	listener.Await(r.flows)
}

// slowestArrival returns the milliseconds until each flow has been seen.
func (r *routedLab) slowestArrival(capture *lab.Capture, since time.Time) (slowest float64) {
	for _, flow := range r.flows {
		slowest = max(slowest, firstFrameTo(r.Lab, capture, flow.Group).Sub(since).Seconds()*1000)
	}
	return slowest
}
