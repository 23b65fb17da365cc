package vpp_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Linux has the addresses and routes, on linux-cp's TAPs, and VPP copies them:
//
//	source - first - r (VPP, with TAPs in "linux") - listener
//
// It runs in a guest, since VPP's TAPs need /dev/vhost-net.
func TestBesideLinuxCP(t *testing.T) {
	needVPP(t)
	if !guest.Inside() {
		guest.Need(t, "6.12").Test(t, guest.Suite{Dir: ".", Run: "^" + t.Name() + "$"})
		return
	}
	n := topology.New()
	source, first, node, listener, linux := n.Host("source"), n.Router("first"), n.Router("r"), n.Host("listener"), n.Host("linux")
	n.Link("src0", source, first)
	n.Link("up0", first, node).Set(`bfd = {interval = "2s"}`)
	n.Link("lan0", node, listener)
	n.SetRP(first)
	l := lab.New(t, n, node)
	l.Patience = time.Minute
	l.Exec(linux, "modprobe", "vhost_net")
	l.Must(os.MkdirAll("/run/netns", 0o755))
	l.Must(os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), l.Namespace(linux).FD), "/run/netns/linux"))
	v := vpplab.Start(l, node, vpplab.Options{LinuxCP: "linux"})
	for _, i := range node.Interfaces {
		l.Exec(linux, "ip", "link", "set", i.Name, "up")
		for _, prefix := range i.Addresses() {
			l.AddAddress(linux, i.Name, prefix)
		}
	}
	var flows []plane.Flow
	for _, family := range topology.Families {
		flows = slices.Concat(flows, source.SSMFlows(family, 1), source.ASMFlows(family, 1))
		l.Exec(linux, "ip", "route", "add", "default", "via", first.Interface("up0").Address(family).String())
	}
	v.ConfigureRouter()
	l.StartRouters()
	received := l.Listen(listener, flows[0], plane.Flow{Group: flows[1].Group}, flows[2], plane.Flow{Group: flows[3].Group})
	l.Send(flows, lab.Traffic{Rate: 5})
	received.Await(flows)
	l.Router(node).AwaitOutput(" up ", "show", "bfd")

	// What Linux's own daemons need must still reach their sockets.
	host, own := listener.Interface("lan0"), node.Interface("lan0")
	forger := l.Forger(host)
	expectInLinux := func(to netip.Addr, port uint16) {
		t.Helper()
		var conn *net.UDPConn
		l.Do(linux, func() error {
			tap, err := net.InterfaceByName("lan0")
			if address := net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, port)); err == nil && to.IsMulticast() {
				conn, err = net.ListenMulticastUDP("udp", tap, address)
			} else if err == nil {
				conn, err = net.ListenUDP("udp", address)
			}
			return err
		})
		defer conn.Close()
		l.Wait(fmt.Sprintf("a datagram to %v port %d in Linux", to, port), func() error {
			forger.Send(plane.Packet{
				Source: host.Address(plane.FamilyOf(to)), Destination: to, Protocol: plane.UDP, TTL: 255,
				SourcePort: 49152, DestinationPort: port, Payload: make([]byte, 24),
			})
			l.Must(conn.SetReadDeadline(time.Now().Add(time.Second)))
			_, err := conn.Read(make([]byte, 64))
			return err
		})
	}
	const rip, bfd = 520, 3784
	expectInLinux(netip.MustParseAddr("224.0.0.9"), rip)
	expectInLinux(netip.MustParseAddr("ff02::9"), rip)
	for _, family := range topology.Families {
		expectInLinux(own.Address(family), bfd)
		capture := l.Capture(&topology.Interface{Name: "lan0", Node: linux, Link: own.Link})
		joined := source.SSMFlows(family, 2)[1]
		received.Join(joined)
		l.Until("a report to reach Linux", func() bool {
			return slices.ContainsFunc(capture.Frames(), func(f lab.Frame) bool {
				return frame.MAC(f.Data[6:]) == host.MAC && bytes.Contains(f.Data, joined.Group.AsSlice())
			})
		})
	}

	l.Exec(linux, "ip", "route", "add", "blackhole", flows[0].Source.String())
	received.AwaitSilence(flows[:1], 2*time.Second)
	l.Exec(linux, "ip", "route", "del", "blackhole", flows[0].Source.String())
	received.Await(flows)

	if status := l.Router(node).Stop(); status != 0 {
		t.Errorf("exit status %d", status)
	}
	expectInLinux(netip.MustParseAddr("224.0.0.9"), rip)
	expectInLinux(own.Address(plane.IPv4), bfd)
}
