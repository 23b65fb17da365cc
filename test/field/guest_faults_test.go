//go:build guest

package field

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestRefusedSendIsLoggedCountedAndShown(t *testing.T) {
	t.Parallel()
	for cure, replace := range map[string]func(n *network, i *topology.Interface){
		"mode l2":     stacked("ipvlan mode l3"),
		"allowed-ips": wireGuard("198.18.0.0/16"),
		"remote address": func(n *network, i *topology.Interface) {
			local, _ := n.underlay(i, plane.IPv4)
			n.ip(i.Node, "link add name %s type gre ttl 64 local %s", i.Name, local)
			n.raise(i)
		},
	} {
		t.Run(cure, func(t *testing.T) {
			eachDriver(t, anyDriver, func(n *network) {
				r1 := n.oneRouter()
				n.defaultTimers = true
				n.build()
				replace(n, r1.Interface("lan0"))
				n.start()
				n.Router(r1).AwaitLog(cure)
				n.Router(r1).AwaitOutput(cure, "show", "interfaces")
				if refused, full := n.drops(r1, "send_refused"), n.drops(r1, "output_full"); refused == 0 || full > 0 {
					n.Errorf("%d packets count as refused, and %d as finding no room", refused, full)
				}
			})
		})
	}
}

func TestSourceOnASiblingIPVLAN(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		r1 := n.oneRouter()
		uplink := r1.Interface("src0")
		n.defaultTimers = true
		n.build()
		n.moveAside(hostAt(uplink))
		stacked("ipvlan mode l2")(n, uplink)
		n.ip(r1, "link add name sibling link w-src0 type ipvlan mode l2")
		n.moveToHost(uplink, "sibling")
		n.start()
		n.stream(n.ssm(1))
	})
}

// The router's periodic Hellos and queries are too far apart to help.
func TestBondFailsOverBehindASnoopingSwitch(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		r1 := n.plan.Router("r1")
		n.plan.LAN("src0", n.source, r1).Snooping = true
		n.plan.Link("lan0", r1, n.listener)
		uplink, flows := r1.Interface("src0"), n.ssm(1)
		uplink.Set("hello_interval = \"1h\"\nquery_interval = \"1h\"")
		n.defaultTimers = true
		n.build()
		switches, first := n.FarEnd(uplink)
		n.ip(r1, "link add name spare type veth peer name spare-port")
		port, err := n.Namespace(r1).LinkByName("spare-port")
		n.Must(err)
		n.Must(n.Namespace(r1).LinkSetNsFd(port, int(switches.FD)))
		port, err = switches.LinkByName("spare-port")
		n.Must(err)
		firstPort, err := switches.LinkByName(first)
		n.Must(err)
		n.Must(switches.LinkSetMasterByIndex(port, firstPort.Attrs().MasterIndex))
		n.Must(switches.LinkSetUp(port))
		n.bond(uplink, "active-backup", n.moveAside(uplink), "spare")
		n.start()
		listener := n.stream(flows)
		n.Wait("the switch to send data to the router's port only", func() error {
			before, err := switches.LinkByName("spare-port")
			n.Must(err)
			listener.AwaitCarriers(flows, nil)
			if after, err := switches.LinkByName("spare-port"); err != nil || after.Attrs().Statistics.TxPackets != before.Attrs().Statistics.TxPackets {
				return fmt.Errorf("it floods (%v)", err) //nolint:errorlint // it may be nil
			}
			return nil
		})

		capture := n.Capture(uplink)
		listener.Reset()
		failed := time.Now()
		n.Must(switches.LinkSetDown(firstPort))
		listener.Await(flows)
		n.Until("a Hello and a query in each family", func() bool {
			groups := map[netip.Addr]bool{}
			for _, f := range capture.Frames() {
				if h, ok := controlHeader(f, uplink); ok && f.At.After(failed) {
					groups[h.Destination] = true
				}
			}
			return groups[netip.MustParseAddr("224.0.0.13")] && groups[netip.MustParseAddr("ff02::d")] &&
				groups[netip.MustParseAddr("224.0.0.1")] && groups[netip.MustParseAddr("ff02::1")]
		})
		n.Logf("the outage was %v", listener.Total(flows).Outage)
	})
}

// Before Linux 6.2, only a router with CAP_BPF can take such buffers apart.
func TestSegmentsAreDeliveredOrTheirLossIsNamed(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		r1, flows := n.oneRouter(), n.ssm(1)
		n.build()
		n.Start(r1, confined(",+net_raw")...)
		n.stream(flows)
		if strings.HasPrefix(n.Exec(r1, "uname", "-r"), "6.1.") {
			n.sender(flows[0]).segmented(100).send(payload(300))
			n.awaitInterface(r1.Interface("src0"), "to name the cure", warns("tx-udp-segmentation off"))
			if lost, overruns := n.drops(r1, "segments_unreadable"), n.drops(r1, "receive_overrun"); lost != 1 || overruns != 0 {
				n.Errorf("it counts %d as unreadable, and %d as overruns", lost, overruns)
			}
			n.Exec(n.source, "ethtool", "-K", "src0", "tx-udp-segmentation", "off")
		}
		n.wantSegmentsApart()
	})
}

func saysOfItsDriver(texts ...string) func(status.Interface) bool {
	return func(s status.Interface) bool {
		for _, text := range texts {
			if s.Up && strings.Contains(s.DriverReason, text) {
				return true
			}
		}
		return false
	}
}
