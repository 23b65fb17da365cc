package dataplane_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/plane"
)

// openOrSkip opens a port that this kernel or user may not be allowed.
func (c *cable) openOrSkip(open opener, link dataplane.Link) dataplane.Port {
	port, err := c.tryOpen(open, link, 1)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.ENOBUFS) {
		c.T.Skipf("%v", err)
	}
	c.Must(err)
	return port
}

func openXDPExpecting(t *testing.T, want dataplane.XDPMode) opener {
	return func(link dataplane.Link, _ int) (dataplane.Device, error) {
		port, mode, err := dataplane.OpenXDP(link)
		if err == nil && mode != want {
			t.Errorf("mode %+v, want %+v", mode, want)
		}
		return port, err
	}
}

func TestHybridPortSendsAndOutlastsItsLinkGoingDown(t *testing.T) {
	c := newCable(t)
	c.Must(c.openOrSkip(dataplane.OpenHybrid, dataplane.Link{}).Close()) // the queue is free again at once
	port := c.openOrSkip(dataplane.OpenHybrid, dataplane.Link{})
	lost := make([]dataplane.Frame, 2000)
	for n := range lost {
		lost[n].Data = frameTo(group4, plane.UDP, "lost")
	}
	ns := c.Namespace(c.router.Node)
	c.Must(ns.LinkSetDown(c.Link(c.router)))
	port.Send(lost)
	c.Must(ns.LinkSetUp(c.Link(c.router)))
	c.awaitCarrier()
	for range 3 { // through every chunk
		testSending(t, c, port)
	}
}

func TestHybridPortSendsTheTailOfABurstWithNoLaterFrame(t *testing.T) {
	c := newCable(t)
	port, capture := c.openOrSkip(dataplane.OpenHybrid, dataplane.Link{}), c.Capture(c.host)
	total := 0
	for _, count := range []int{31, 32, 33, 64, 100, 512, 1000} {
		if sent := port.Send(slices.Repeat([]dataplane.Frame{{Data: frameTo(group4, plane.UDP, "burst")}}, count)); sent != count {
			t.Fatalf("sent %d of %d", sent, count)
		}
		total += count
		c.Until("the whole burst", func() bool {
			return total == len(slices.DeleteFunc(slices.Clone(capture.Frames()), func(f lab.Frame) bool { return !bytes.HasSuffix(f.Data, []byte("burst")) }))
		})
	}
}

func TestHybridPortShowsControlPacketsToACapture(t *testing.T) {
	c := newCable(t)
	port, capture := c.openOrSkip(dataplane.OpenHybrid, dataplane.Link{}), c.Capture(c.router)
	port.Send([]dataplane.Frame{{Data: frameTo(group4, plane.PIM, "mark")}, {Data: frameTo(group6, plane.ICMPv6, "mark")}})
	c.Until("both in the capture", func() bool {
		count := 0
		for _, f := range capture.Frames() {
			count += bytes.Count(f.Data, []byte("mark"))
		}
		return count == 2
	})
}

func TestXDPPortTakesOnlyRoutableData(t *testing.T) {
	c := newCable(t)
	port := c.openOrSkip(openXDPExpecting(t, dataplane.XDPMode{Native: true}), dataplane.Link{RingBytes: 1 << 20})
	const control, packetData, xdpData = 0, 1, 2
	for _, test := range []struct {
		frame []byte
		queue int
	}{
		{frameTo(group4, plane.UDP, "mark"), xdpData},
		{frameTo(group6, plane.UDP, "mark"), xdpData},
		{frameTo(group4, plane.IGMP, "a report's mark"), control},
		{frameTo(group6, plane.ICMPv6, "mark"), control},
		{frameTo(group6, plane.PIM, "mark"), control},
		{frameTo(netip.MustParseAddr("224.0.0.251"), plane.UDP, "mark"), packetData},
		{frameTo(netip.MustParseAddr("ff02::fb"), plane.UDP, "mark"), packetData},
	} {
		for range 300 { // through every chunk
			c.Must(c.inject(test.frame))
			if got := c.collect(port.Queues()[test.queue], "mark", 1); !bytes.Equal(got[0].Data, test.frame) {
				t.Fatalf("got %x, want %x", got[0].Data, test.frame)
			}
		}
	}
	testSending(t, c, port)

	unicast := c.Capture(c.router)
	c.Must(c.inject(frameTo(source4, plane.UDP, "for the host")))
	c.Until("unicast to reach the host", func() bool {
		return slices.ContainsFunc(unicast.Frames(), func(f lab.Frame) bool { return bytes.HasSuffix(f.Data, []byte("for the host")) })
	})
	for range 300 {
		c.Must(c.inject(frameTo(group4, plane.UDP, "flood")))
	}
	c.Until("overruns", func() bool { return port.Overruns() == 300-256 })
	c.Must(port.Close())
	if xdp := c.Link(c.router).Attrs().Xdp; xdp != nil && xdp.Attached {
		t.Error("the program is still attached")
	}
}

func TestXDPPortHasEveryQueueAndPassesJumboFrames(t *testing.T) {
	c := newCable(t)
	ns := c.Namespace(c.router.Node)
	veth := netlink.NewVeth(netlink.LinkAttrs{Name: "wide", MTU: 9000, NumTxQueues: 4, NumRxQueues: 4, TxQLen: -1})
	veth.PeerName = "far"
	c.Must(ns.LinkAdd(veth))
	index := map[string]int{}
	for _, name := range []string{"wide", "far"} {
		link, err := ns.LinkByName(name)
		c.Must(err)
		c.Must(ns.LinkSetUp(link))
		index[name] = link.Attrs().Index
	}
	// veth has no native XDP at this MTU, for a program that takes one buffer.
	port := c.openOrSkip(openXDPExpecting(t, dataplane.XDPMode{}), dataplane.Link{Index: index["wide"], MTU: 9000, Ethernet: true, RingBytes: 2 << 20})
	far := c.open(dataplane.OpenPacket, dataplane.Link{Index: index["far"], MTU: 9000, Ethernet: true}, 1)
	if got := len(port.Queues()); got != 2+4 {
		t.Errorf("%d queues", got)
	}
	for _, group := range []netip.Addr{group4, group6} {
		finished := frameTo(group, plane.UDP, "data")
		h, err := frame.ParseHeader(finished[frame.EthernetLen:])
		c.Must(err)
		offloaded := slices.Clone(finished)
		binary.BigEndian.PutUint16(offloaded[len(offloaded)-len("data")-2:], frame.PseudoSum(h.Source, group, plane.UDP, h.Length-h.PayloadOffset))
		for want, queues := range map[string][]dataplane.Queue{string(finished): port.Queues()[2:], string(offloaded): port.Queues()[1:2]} {
			c.Until("generic mode to part finished checksums from others", func() bool {
				far.Send([]dataplane.Frame{{Data: []byte(want)}})
				return slices.ContainsFunc(queues, func(q dataplane.Queue) bool { return len(drain(q, want)) > 0 })
			})
		}
	}
	jumbo := []dataplane.Frame{{Data: frameTo(group4, plane.UDP, strings.Repeat("mark", (9000-frame.IPv4Len-frame.UDPLen)/4))}}
	for _, ends := range [][2]dataplane.Port{{far, port}, {port, far}} {
		c.Until("a jumbo frame", func() bool {
			ends[0].Send(jumbo)
			got := drain(ends[1].Queues()[1], "mark")
			return len(got) > 0 && bytes.Equal(got[0].Data, jumbo[0].Data)
		})
	}
}
