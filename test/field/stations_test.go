package field

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The router makes the device, and programs in its own namespace join and send there.
func TestApplicationsOnTheRoutersHost(t *testing.T) {
	eachDriver(t, []plane.Driver{plane.DriverTUN, plane.DriverTAP}, func(n *network) {
		driver := n.driver
		n.driver = plane.DriverAuto
		r1, rp, remote := n.plan.Router("r1"), n.plan.Router("rp"), n.listener
		link := n.plan.Link("mc0", n.source, r1)
		n.plan.Link("mid0", r1, rp)
		n.plan.Link("lan0", rp, remote)
		n.plan.SetRP(rp)
		n.build()

		// The planned source's end of the cable becomes the kernel's end of the device.
		inner, outer := r1.Interface("mc0"), n.source.Interfaces[0]
		n.Delete(inner)
		inner.Set("driver = \"%s\"\naddresses = %s", driver, quoted(inner.Addresses()))
		n.StartRouters()
		n.awaitInterface(inner, "to be made", func(s status.Interface) bool { return s.Up && s.Driver == driver })
		outer.Node, link.Interfaces = r1, []*topology.Interface{outer}
		for _, prefix := range outer.Addresses() {
			n.AddAddress(r1, outer.Name, prefix)
		}

		outgoing := slices.Concat(n.ssm(1), n.asm(1))
		far := n.Listen(remote, slices.Concat(n.ssm(1), topology.AnySource(n.asm(1)))...)
		n.Send(outgoing, lab.Traffic{})
		far.Await(outgoing)
		for _, flow := range n.asm(1) {
			n.Until("Register-Stop", func() bool { return n.routes(r1)[flow].Register == "stopped" })
		}

		incoming := slices.Concat(remote.SSMFlows(plane.IPv4, 2)[1:], remote.SSMFlows(plane.IPv6, 2)[1:])
		near := n.Listen(r1, incoming...)
		n.Send(incoming, lab.Traffic{})
		near.AwaitSteady(incoming, nil)
		far.Reset()
		n.wantClean(near, incoming)
		n.wantClean(far, outgoing)

		n.Router(r1).Stop()
		if _, err := n.Namespace(r1).LinkByName("mc0"); err == nil {
			n.Error("the device has outlived the router")
		}
	})
}

func TestThreeRoutersShareALANOnTAPs(t *testing.T) {
	eachDriver(t, []plane.Driver{plane.DriverTAP}, func(n *network) {
		figure := n.threeOnALAN()
		n.plan.SetRP(figure.LastHops[0])
		figure.Shared.Set(`bfd = {}`)
		n.plan.SetRouters(`workers = 2`)
		n.start()
		flows := slices.Concat(n.ssm(6), n.asm(6))
		listener := n.Listen(n.listener, slices.Concat(n.ssm(6), topology.AnySource(n.asm(6)))...)
		n.Send(flows, lab.Traffic{Rate: 25})
		for _, router := range figure.LastHops {
			n.awaitBFD(router, 4)
		}
		listener.AwaitSteady(flows, lab.SharedBy(figure.LastHops...))
		n.wantClean(listener, flows)

		n.Router(figure.LastHops[2]).Kill()
		listener.AwaitCarriers(flows, lab.SharedBy(figure.LastHops[:2]...))
	})
}

func TestStationAnswersPings(t *testing.T) {
	eachDriver(t, []plane.Driver{plane.DriverTAP, plane.DriverTUN}, func(n *network) {
		own := n.oneRouter().Interface("lan0")
		n.start()
		n.ping(own.Address(plane.IPv4), "ip4:icmp", ipv4.ICMPTypeEcho)
		n.ping(own.Address(plane.IPv6), "ip6:ipv6-icmp", ipv6.ICMPTypeEchoRequest)
	})
}

// ping sends more than the MTU, so both ends fragment and reassemble.
func (n *network) ping(to netip.Addr, kind string, request icmp.Type) {
	socket, data := n.open(n.listener, kind, ""), payload(4000)
	message, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: 1, Seq: 1, Data: data}}).Marshal(nil)
	n.Must(err)
	_, err = socket.conn.WriteTo(message, &net.IPAddr{IP: to.AsSlice()})
	n.Must(err)
	socket.await(func(reply []byte, from net.Addr) bool {
		return from.String() == to.String() && bytes.HasSuffix(reply, data)
	})
}
