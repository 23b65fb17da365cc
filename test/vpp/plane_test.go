package vpp_test

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
	"github.com/drlbrouter/drlbrouter/vpp"
)

// These tests drive the plane with no control plane, to hold VPP to what the mock assumes.

const (
	in plane.Port = iota + 1
	out
)

// bare is a VPP between a source and a listener, and the plane's sink.
type bare struct {
	*lab.Lab
	*vpp.Plane
	vpp                      *vpplab.VPP
	log                      io.Writer
	source, router, listener *topology.Node

	mu        sync.Mutex
	host      plane.Host
	packets   []plane.Packet
	signals   []plane.Signal
	registers [][]byte
}

func (b *bare) locked(f func()) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
	return true
}

func (b *bare) Routes(plane.RouteChange) {}
func (b *bare) Host(host plane.Host)     { b.locked(func() { b.host = host }) }

func (b *bare) Receive(p plane.Packet) bool {
	return b.locked(func() { b.packets = append(b.packets, p) })
}

func (b *bare) Signal(s plane.Signal) bool {
	return b.locked(func() { b.signals = append(b.signals, s) })
}

func (b *bare) Register(_ plane.Flow, packet []byte) bool {
	return b.locked(func() { b.registers = append(b.registers, packet) })
}

func (b *bare) await(what string, condition func() bool) {
	b.T.Helper()
	b.Until(what, func() (met bool) {
		b.locked(func() { met = condition() })
		return met
	})
}

func (b *bare) awaitOutput(up bool) {
	b.T.Helper()
	b.await(fmt.Sprint("the output's Up to be ", up), func() bool { return len(b.host.Links) == 2 && b.host.Links[1].Up == up })
}

func (b *bare) awaitSignal(flow plane.Flow, port plane.Port) {
	b.T.Helper()
	b.await(fmt.Sprint("a signal for ", flow), func() bool { return slices.Contains(b.signals, plane.Signal{Flow: flow, Port: port}) })
}

func (b *bare) awaitEntry(flow plane.Flow) {
	b.T.Helper()
	b.Until(fmt.Sprint("an entry for ", flow), func() bool { return strings.Contains(b.vpp.Entries(), flow.Group.String()) })
}

func newBare(t *testing.T) *bare {
	skipWithoutVPP(t)
	network := topology.New()
	b := &bare{log: t.Output(), source: network.Host("source"), router: network.Router("r"), listener: network.Host("listener")}
	network.Link("in", b.source, b.router)
	network.Link("out", b.router, b.listener)
	b.Lab = lab.New(t, network, b.router)
	b.vpp = vpplab.Start(b.Lab, b.router, vpplab.Options{})
	return b
}

func (b *bare) open(output string) {
	var err error
	b.Plane, err = vpp.New(b, vpp.Options{APISocket: b.vpp.APISocket, Log: slog.New(slog.NewTextHandler(b.log, nil))})
	b.Must(err)
	b.T.Cleanup(func() { b.Must(b.Close()) })
	b.Configure([]plane.Interface{{Port: in, Name: "host-in"}, {Port: out, Name: output}})
	b.awaitOutput(true)
}

func (b *bare) flows() []plane.Flow {
	return slices.Concat(b.source.ASMFlows(plane.IPv4, 1), b.source.ASMFlows(plane.IPv6, 1))
}

// The hard case: the (*,G) entry accepts on another link than the source's.
func TestFirstPacketIsHeldWhole(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	flows := b.flows()
	listener := b.Listen(b.listener, flows...)
	for n, flow := range flows {
		b.Update([]plane.Entry{{Flow: plane.Flow{Group: flow.Group}, Input: out}}, nil)
		b.awaitEntry(flow)
		b.Lab.Send(flows[n:n+1], lab.Traffic{Count: 1, Size: 1200}).Wait()
		b.awaitSignal(flow, in)
		b.Update([]plane.Entry{{Flow: flow, Input: in, Served: []plane.Port{out}, RegisterMTU: 1400}}, nil)
		b.Lab.Send(flows[n:n+1], lab.Traffic{Count: 4, Size: 1200}).Wait()
		b.await("five Registers", func() bool { return len(b.registers) == 5*(n+1) })
		b.Until("five datagrams", func() bool { return listener.Stats(flow).Received == 5 })
		b.Until("a count of five", func() bool { return b.FlowCounters(flow).Packets == 5 })
	}
	for _, ip := range b.registers {
		whole := slices.Clone(ip)
		frame.CompleteChecksum(whole)
		if packet, err := frame.ParsePacket(ip); err != nil || len(packet.Payload) != 1200 || packet.TTL != 15 || !slices.Equal(whole, ip) {
			t.Errorf("registered %d bytes with TTL %d: %v", len(packet.Payload), packet.TTL, err)
		}
	}
}

func TestSharedTreeStandbyAndAssertSignal(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	flows := b.flows()
	listener := b.Listen(b.listener, flows...)
	b.Lab.Send(flows, lab.Traffic{})
	for _, flow := range flows {
		b.Update([]plane.Entry{{Flow: plane.Flow{Group: flow.Group}, Input: in, Served: []plane.Port{out}}}, nil)
	}
	listener.Await(flows)

	for _, flow := range flows {
		b.Update([]plane.Entry{{Flow: flow, Input: in, Wanted: []plane.Port{out}}}, nil)
	}
	listener.AwaitSilence(flows, 200*time.Millisecond)
	for _, flow := range flows {
		counted := b.FlowCounters(flow).Packets
		b.Until("a standby's count to rise", func() bool { return b.FlowCounters(flow).Packets > counted+10 })
		b.locked(func() { b.signals = nil })
		b.Update([]plane.Entry{{Flow: flow, Input: out, Served: []plane.Port{in}}}, nil)
		b.awaitSignal(flow, in)
	}
}

func TestOldReportsToTheGroupArrive(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	b.Must(b.Namespace(b.listener).Sysctl("ipv4/conf/out/force_igmp_version", "2"))
	b.Must(b.Namespace(b.listener).Sysctl("ipv6/conf/out/force_mld_version", "1"))
	for _, family := range topology.Families {
		groups := topology.AnySource(b.source.ASMFlows(family, 2))
		b.Update([]plane.Entry{{Flow: groups[0], Input: in, Served: []plane.Port{out}}}, nil)
		b.awaitEntry(groups[0])
		b.Listen(b.listener, groups...)
		for _, flow := range groups {
			b.await(fmt.Sprint("a report to ", flow.Group), func() bool {
				return slices.ContainsFunc(b.packets, func(p plane.Packet) bool { return p.Destination == flow.Group && p.Port == out && p.RouterAlert })
			})
		}
	}
}

func TestInterfaceIsDeletedAndReturns(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	flows := b.flows()
	listener := b.Listen(b.listener, flows...)
	b.Lab.Send(flows, lab.Traffic{})
	for _, flow := range flows {
		b.Update([]plane.Entry{{Flow: flow, Input: in, Served: []plane.Port{out}}}, nil)
	}
	listener.Await(flows)
	remove, create := []string{"delete host-interface name out"}, b.vpp.InterfaceCommands(b.router.Interface("out"))

	b.vpp.Exec(slices.Concat(remove, create)...)
	listener.Await(flows)
	b.vpp.Exec(remove...)
	b.awaitOutput(false)
	b.Must(b.Close())
	if left := b.vpp.Entries(); strings.Contains(left, flows[0].Group.String()) || strings.Contains(left, flows[1].Group.String()) {
		t.Errorf("entries are left:\n%s", left)
	}
}

// VPP frees the counters of entries whose output is down, and deals them out afresh.
func TestCountersStayWithTheirFlowsThroughAFlap(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	flows := b.source.SSMFlows(plane.IPv4, 8)
	listener := b.Listen(b.listener, flows...)
	for _, flow := range flows {
		b.Update([]plane.Entry{{Flow: flow, Input: in, Served: []plane.Port{out}}}, nil)
		b.awaitEntry(flow)
	}
	// Both commands run before VPP announces either.
	b.vpp.Exec("set interface state host-out down", "set interface state host-out up")
	b.Lab.Send(flows[:1], lab.Traffic{})
	listener.Await(flows[:1])
	b.Until("the flow's count to rise", func() bool { return b.FlowCounters(flows[0]).Packets > 50 })
}

func TestAddressesAndLinkStateAreFollowed(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	added := netip.MustParsePrefix("203.0.113.1/24")
	has := func() bool {
		return slices.Contains(b.host.Links[1].Addresses, added) && slices.Contains(b.host.Local, added.Addr())
	}
	b.vpp.Exec(fmt.Sprint("set interface ip address host-out ", added))
	b.await("the address", has)
	b.vpp.Exec(fmt.Sprint("set interface ip address del host-out ", added))
	b.await("the address to go", func() bool { return !has() })
	b.vpp.Exec("set interface state host-out down")
	b.awaitOutput(false)
	b.vpp.Exec("set interface state host-out up")
	b.awaitOutput(true)
}

// The catch-alls are given an input once, and keep it while it is down.
func TestInputThatWasDownAtFirstIsHeard(t *testing.T) {
	b := newBare(t)
	b.vpp.Exec("set interface state host-in down")
	b.open("host-out")
	b.Lab.Send(b.flows(), lab.Traffic{})
	b.vpp.Exec("set interface state host-in up")
	for _, flow := range b.flows() {
		b.awaitSignal(flow, in)
	}
}

func TestVLANSubInterface(t *testing.T) {
	b := newBare(t)
	b.vpp.Exec("create sub-interfaces host-out 7", "set interface state host-out.7 up", "set interface ip address host-out.7 203.0.113.1/24")
	b.open("host-out.7")
	far := b.listener.Interface("out")
	flow := plane.Flow{Source: netip.MustParseAddr("203.0.113.2"), Group: netip.MustParseAddr("239.7.7.7")}
	tagged := func(from frame.MAC, p plane.Packet) []byte {
		header := frame.AppendEthernet(nil, frame.MulticastMAC(p.Destination), from, frame.TypeVLAN)
		return frame.AppendPacket(append(header, 0, 7, 8, 0), p)
	}
	report := plane.Packet{Port: out, Source: flow.Source, Destination: flow.Group, Protocol: plane.IGMP, TTL: 1, RouterAlert: true, Payload: make([]byte, 8)}
	inject := b.Injector(far)
	b.Must(inject(tagged(far.MAC, report)))
	b.Must(inject(tagged(far.MAC, plane.Packet{Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 9, Payload: make([]byte, 1000)})))
	b.await("the report", func() bool {
		return slices.ContainsFunc(b.packets, func(p plane.Packet) bool { return p.Port == out && p.Destination == flow.Group })
	})
	b.awaitSignal(flow, out)

	capture := b.Capture(far)
	b.Plane.Send(report)
	b.Until("our own report", func() bool {
		return slices.ContainsFunc(capture.Frames(), func(f lab.Frame) bool {
			return bytes.Contains(f.Data, slices.Concat(flow.Source.AsSlice(), flow.Group.AsSlice())) && frame.MAC(f.Data[6:]) != far.MAC
		})
	})
}

func TestCleanExitLeavesOnlyOthersEntries(t *testing.T) {
	b := newBare(t)
	flows := b.flows()
	b.vpp.Exec(fmt.Sprintf("ip mroute add %s %s via host-in Accept", flows[0].Source, flows[0].Group),
		fmt.Sprintf("ip mroute add %s %s via host-out Forward", flows[0].Source, flows[0].Group))
	before := b.vpp.Footprint()
	b.open("host-out")
	for _, flow := range slices.Concat(flows[:1], topology.AnySource(flows)) {
		b.Update([]plane.Entry{{Flow: flow, Input: in, SignalInput: true, RegisterMTU: 1400}}, nil)
	}
	b.Update([]plane.Entry{{Flow: flows[1], Input: in}}, nil)
	b.awaitEntry(flows[1])
	b.Must(b.Close())
	if after := b.vpp.Footprint(); after != before || strings.Contains(b.vpp.Log(), "BUG") {
		t.Errorf("VPP had\n%s\nand now has\n%s\n%s", before, after, b.vpp.Log())
	}
	b.Lab.Send(flows[:1], lab.Traffic{})
	b.Listen(b.listener, flows[0]).Await(flows[:1])
}

// A flow that never gets an entry keeps the mirror busy.
func TestControlPacketsPassAFloodOfCopies(t *testing.T) {
	b := newBare(t)
	b.open("host-out")
	flows := b.source.ASMFlows(plane.IPv4, 50)
	b.Update([]plane.Entry{{Flow: plane.Flow{Group: flows[0].Group}, Input: in, Served: []plane.Port{out}}}, nil)
	b.Lab.Send(flows, lab.Traffic{Rate: 1000})
	isOpen := func() bool {
		return strings.Contains(b.vpp.CLI("show ip6 fib table 8775 100::8775:1/128"), "dpo-receive")
	}
	b.Until("the mirror to be shut", func() bool { return !isOpen() })
	b.Until("the mirror to be opened again", isOpen)

	b.Listen(b.listener, flows[0]).Await(flows[:1])
	b.await("the listener's report", func() bool {
		return slices.ContainsFunc(b.packets, func(p plane.Packet) bool { return p.Protocol == plane.IGMP && p.Port == out })
	})
}
