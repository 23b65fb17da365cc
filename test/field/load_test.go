package field

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// awaitPath waits until the flows arrive, and then stops them.
func (n *network) awaitPath(listener *lab.Listener, flows []plane.Flow) {
	n.Helper()
	defer n.Send(flows, lab.Traffic{Rate: 10}).Stop()
	listener.Await(flows)
}

// wantBursts has the router find a hundred datagrams of each flow waiting at once, with nothing to follow them.
func (n *network) wantBursts(router *topology.Node, listener *lab.Listener, flows []plane.Flow, size int) {
	n.Helper()
	const count = 100
	for _, flow := range flows {
		listener.Reset()
		n.paused(router, func() { n.Send([]plane.Flow{flow}, lab.Traffic{Count: count, Rate: 1e6, Size: size}).Wait() })
		n.Wait(fmt.Sprintf("a burst of %d to %s", count, flow.Group), func() error {
			if stats := listener.Stats(flow); stats.Last.Sequence+1 != n.NextSequence(flow) || stats.Received < count || stats.Lost+stats.Duplicates > 0 {
				return fmt.Errorf("%v", stats)
			}
			return nil
		})
	}
}

func TestBurstArrivesWholeAndAtOnce(t *testing.T) {
	eachDriver(t, allDrivers, func(n *network) {
		r1, flows := n.oneRouter(), n.ssm(1)
		n.defaultTimers = true
		n.start()
		listener := n.Listen(n.listener, flows...)
		n.awaitPath(listener, flows)
		n.wantBursts(r1, listener, flows, 1316)
	})
}

func TestIdleLinksTakeNothingFromABusyOne(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		lab.NeedRealRoot(n.T) // for a large socket buffer
		r1, flows := n.oneRouter(), n.ssm(1)
		n.defaultTimers = true
		r1.Set(`workers = 4`)
		r1.Interface("src0").Link.MTU, r1.Interface("lan0").Link.MTU = 9000, 9000
		n.startWithLinks(r1, 100)
		listener := n.Listen(n.listener, flows...)
		n.awaitPath(listener, flows)
		n.wantBursts(r1, listener, flows, 8900)
		n.wantSegmentsApart()
	})
}

func TestControlPacketsPassAFullShaper(t *testing.T) {
	eachDriver(t, kernelDrivers[:2], func(n *network) {
		r1, flows := n.oneRouter(), n.ssm(1)
		n.defaultTimers = true
		r1.Interface("lan0").Set("hello_interval = \"100ms\"\nquery_interval = \"1s\"\nquery_response_interval = \"500ms\"")
		n.build()
		n.ip(r1, "link set dev lan0 txqueuelen 50")
		n.Exec(r1, "tc", strings.Fields("qdisc add dev lan0 root handle 1: tbf rate 1mbit burst 4k limit 1m")...)
		n.Exec(r1, "tc", strings.Fields("qdisc add dev lan0 parent 1:1 pfifo_fast")...)
		capture := n.Capture(n.listener.Interfaces[0])
		n.start()
		n.Listen(n.listener, flows...)
		n.Send(flows, lab.Traffic{Rate: 250, Size: 1200}) // five times the shaper's rate
		n.Until("the shaper to drop data", func() bool { return n.drops(r1, "output_full") > 0 })

		sent := func() (total uint64) {
			rows, err := n.client(r1).Counters(n.Context())
			n.Must(err)
			lan := rows[slices.IndexFunc(rows, func(row status.Counters) bool { return row.Interface == "lan0" })].Control
			return lan["pim_sent_hello"] + lan["igmp_sent"] + lan["mld_sent"]
		}
		enough := sent() + 60
		n.Until("more control packets", func() bool { return sent() >= enough })
		n.Wait("every control packet", func() error {
			before, heard := sent(), uint64(0)
			for _, f := range capture.Frames() {
				// The kernel's own MLD reports come from the same address.
				if h, ok := controlHeader(f, r1.Interface("lan0")); ok && h.Destination.String() != "ff02::16" {
					heard++
				}
			}
			if heard < before {
				return fmt.Errorf("%d of %d arrived", heard, before)
			}
			return nil
		})
	})
}

func TestXDPKeepsToItsBudgetOnManyQueues(t *testing.T) {
	eachDriver(t, []plane.Driver{plane.DriverAFXDP}, func(n *network) {
		r1, flows := n.oneRouter(), n.ssm(32)
		n.build()
		for _, i := range r1.Interfaces {
			n.replaceWithQueues(i, 64)
		}
		n.start()
		n.awaitPath(n.Listen(n.listener, flows...), flows)
		if _, peak := n.Router(r1).Resident(); peak > 128 {
			n.Errorf("two links take %.0f MiB", peak)
		}
	})
}

// Another program on the link would refuse ours, so the error shows what was tried first.
func TestXDPLeavesTheLinkAloneWithoutItsMemory(t *testing.T) {
	eachDriver(t, []plane.Driver{plane.DriverAFXDP}, func(n *network) {
		r1 := n.oneRouter()
		n.build()
		const xdpPass = 2
		other, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
		n.Must(err)
		defer other.Close()
		uplink := n.Link(r1.Interfaces[0])
		n.Do(r1, func() error { return netlink.LinkSetXdpFd(uplink, other.FD()) })
		n.Start(r1, append([]string{"prlimit", "--memlock=0"}, confined(",+net_raw,+net_admin,+bpf")...)...)
		n.awaitInterface(r1.Interfaces[0], "to name the limit", waitingFor("ulimit -l"))
	})
}

// controlHeader returns the IP header of a control packet that an interface sent.
func controlHeader(f lab.Frame, from *topology.Interface) (frame.Header, bool) {
	ip := f.Data[frame.EthernetLen:]
	h, err := frame.ParseHeader(ip)
	return h, err == nil && bytes.Equal(f.Data[6:12], from.MAC[:]) && h.Destination.IsMulticast() && frame.IsControl(&h, ip)
}
