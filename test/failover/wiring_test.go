package failover

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestSubnetRoutedToALANOfTwoRoutersIsRegistered(t *testing.T) {
	t.Parallel()
	f := topology.Figure2(2)
	f.SetRP(f.Core)
	sender, viewer := f.Listener, f.Source
	l := lab.New(t, f.Topology)
	var flows []plane.Flow
	for family, text := range []string{plane.IPv4: "198.51.100.1/24", plane.IPv6: "2001:db8:5eed::1/64"} {
		address, err := netlink.ParseAddr(text)
		l.Must(err)
		address.Flags = unix.IFA_F_NODAD
		l.Must(l.Namespace(sender).AddrAdd(l.Link(sender.Interfaces[0]), address))
		route := func(out *topology.Interface, gateway netip.Addr) {
			subnet := &net.IPNet{IP: address.IP.Mask(address.Mask), Mask: address.Mask}
			l.Must(l.Namespace(out.Node).RouteAdd(&netlink.Route{Dst: subnet, LinkIndex: l.Link(out).Attrs().Index, Gw: gateway.AsSlice()}))
		}
		for _, router := range f.LastHops {
			route(router.Interface(drill.LAN), netip.Addr{})
		}
		route(f.Core.Interface("down1"), f.LastHops[0].Interface(drill.Uplink).NeighborAddress(plane.Family(family)))
		flow := sender.ASMFlows(plane.Family(family), 1)[0]
		// The lab sends from the interface that has the address in the topology.
		sender.Interfaces[0].Prefix[family] = netip.MustParsePrefix(text)
		flow.Source = netip.MustParsePrefix(text).Addr()
		flows = append(flows, flow)
	}
	l.StartRouters()
	listener := l.Listen(viewer, topology.AnySource(flows)...)
	l.Send(flows, lab.Traffic{Rate: rate})
	listener.Await(flows)
}

func TestTwoPortsOnOneSwitchDeliverOnceAndAreNamed(t *testing.T) {
	t.Parallel()
	plan := topology.New()
	router, source, viewer := plan.Router("r1"), plan.Host("source"), plan.Host("viewer")
	near := plan.Host("near")
	lan := plan.LAN("lan0", router, source, near)
	plan.Link("far0", router, viewer)
	lan.AttachAgain(router, "lan1")
	l := lab.New(t, plan)
	l.StartRouters()
	l.Router(router).AwaitLog("two interfaces are on one link")
	l.Router(router).AwaitOutput("lan0: warning: it is on the same link as lan1", "show", "interfaces")

	flows := slices.Concat(source.SSMFlows(plane.IPv4, 4), source.SSMFlows(plane.IPv6, 4))
	listeners := []*lab.Listener{l.Listen(near, flows...), l.Listen(viewer, flows...)}
	l.Send(flows, lab.Traffic{Rate: rate})
	for _, listener := range listeners {
		if listener.AwaitCarriers(flows, nil); listener.Total(flows).Duplicates > 0 {
			t.Error(listener.Total(flows))
		}
	}
}
