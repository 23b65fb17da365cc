package dataplane_test

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestMain(m *testing.M) { lab.Main(m) }

var (
	source4, group4 = netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("239.1.1.1")
	source6, group6 = netip.MustParseAddr("2001:db8:1::1"), netip.MustParseAddr("ff1e::1")
)

// cable is a host and a bare router on one veth.
type cable struct {
	*lab.Lab
	host, router *topology.Interface
	inject       func([]byte) error
}

func newCable(t *testing.T) *cable {
	t.Parallel()
	network := topology.New()
	host, router := network.Host("host"), network.Router("router")
	network.Link("eth0", host, router)
	c := &cable{Lab: lab.New(t, network, router), host: host.Interface("eth0"), router: router.Interface("eth0")}
	c.inject = c.Injector(c.host)
	return c
}

type opener func(dataplane.Link, int) (dataplane.Device, error)

// tryOpen opens the link, or the router's end of the cable if that has no index.
func (c *cable) tryOpen(open opener, link dataplane.Link, queues int) (port dataplane.Port, err error) {
	if link.Index == 0 {
		link.Index, link.MTU, link.Ethernet = c.Link(c.router).Attrs().Index, 1500, true
	}
	c.Do(c.router.Node, func() error {
		port, err = open(link, queues)
		return nil
	})
	if err == nil {
		c.T.Cleanup(func() { c.Must(port.Close()) })
	}
	return port, err
}

func (c *cable) open(open opener, link dataplane.Link, queues int) dataplane.Port {
	port, err := c.tryOpen(open, link, queues)
	c.Must(err)
	return port
}

func (c *cable) awaitCarrier() {
	c.Until("carrier", func() bool {
		return c.Link(c.host).Attrs().OperState == netlink.OperUp && c.Link(c.router).Attrs().OperState == netlink.OperUp
	})
}

func packetTo(group netip.Addr, protocol plane.Protocol, payload string) []byte {
	source := source4
	if group.Is6() {
		source = source6
	}
	return frame.AppendPacket(nil, plane.Packet{
		Source: source, Destination: group, Protocol: protocol, TTL: 9, RouterAlert: protocol == plane.ICMPv6, Payload: []byte(payload),
	})
}

func frameTo(group netip.Addr, protocol plane.Protocol, payload string) []byte {
	header := frame.AppendEthernet(nil, frame.MulticastMAC(group), frame.MAC{2, 0, 0, 0, 0, 9}, frame.TypeOf(plane.FamilyOf(group)))
	return append(header, packetTo(group, protocol, payload)...)
}

// drain returns copies of a queue's waiting frames that end with the mark.
func drain(q dataplane.Queue, mark string) (copies []dataplane.Frame) {
	frames := make([]dataplane.Frame, 7)
	for count := q.Receive(frames); count > 0; count = q.Receive(frames) {
		for _, f := range frames[:count] {
			if f.Data = bytes.Clone(f.Data); bytes.HasSuffix(f.Data, []byte(mark)) {
				copies = append(copies, f)
			}
		}
	}
	return copies
}

// collect waits, by polling the queue's descriptor, for at least count frames that end with the mark.
func (c *cable) collect(q dataplane.Queue, mark string, count int) (frames []dataplane.Frame) {
	c.T.Helper()
	c.Until("frames marked "+mark, func() bool {
		if readable(q, 10) {
			frames = append(frames, drain(q, mark)...)
		}
		return len(frames) >= count
	})
	return frames
}

func TestPacketPortPartsControlFromDataAndLeavesUnicast(t *testing.T) {
	c := newCable(t)
	port := c.open(dataplane.OpenPacket, dataplane.Link{}, 1)
	port.Send([]dataplane.Frame{{Data: frameTo(group4, plane.UDP, "own mark")}})
	c.Must(c.Injector(c.router)(frameTo(group4, plane.PIM, "this host's mark")))
	control := [][]byte{
		frameTo(group4, plane.PIM, "mark"), frameTo(group4, plane.IGMP, "mark"), frameTo(group6, plane.PIM, "mark"), frameTo(group6, plane.ICMPv6, "mark"),
	}
	data := [][]byte{frameTo(group4, plane.UDP, "mark"), frameTo(group6, plane.UDP, "mark")}
	for _, f := range slices.Concat([][]byte{frameTo(source4, plane.PIM, "mark"), frameTo(source6, plane.UDP, "mark")}, control, data) {
		c.Must(c.inject(f))
	}
	for n, want := range [][][]byte{control, data} {
		got := c.collect(port.Queues()[n], "mark", len(want))
		for _, f := range got {
			if len(got) != len(want) || !slices.ContainsFunc(want, func(w []byte) bool { return bytes.Equal(w, f.Data) }) {
				t.Errorf("queue %d has %x among %d frames", n, f.Data, len(got))
			}
		}
	}
}

// eachBuffering runs a test on rings, and on the sockets' own buffers.
func eachBuffering(t *testing.T, test func(t *testing.T, link dataplane.Link)) {
	t.Parallel()
	t.Run("ring", func(t *testing.T) { test(t, dataplane.Link{}) })
	t.Run("socket", func(t *testing.T) { test(t, dataplane.Link{RingsOnDemand: true}) })
}

func TestPacketPortTellsOfOffloadsAndTags(t *testing.T) { eachBuffering(t, testOffloadsAndTags) }

func testOffloadsAndTags(t *testing.T, link dataplane.Link) {
	c := newCable(t)
	want := dataplane.Frame{Checksum: dataplane.ChecksumPartial, ChecksumStart: 34, ChecksumOffset: 6}
	if !dataplane.DescribesSegments() {
		lab.NeedRealRoot(t)
		want = dataplane.Frame{Checksum: dataplane.ChecksumUnknown}
	}
	queue := c.open(dataplane.OpenPacket, link, 1).Queues()[1]
	const segment = 1000
	for _, size := range []int{100, 30 * segment, segment + 4} {
		payload := bytes.Repeat([]byte("mark"), size/4)
		c.sendSegments(size, segment)
		f := c.collect(queue, "mark", 1)[0]
		if f.Checksum != want.Checksum || f.ChecksumStart != want.ChecksumStart || f.ChecksumOffset != want.ChecksumOffset ||
			(f.SegmentSize == segment) != (size > segment) || !bytes.Equal(f.Data[42:], payload) {
			f.Data = f.Data[:42]
			t.Errorf("%d bytes came as %+v", size, f)
		}
	}

	plain := frameTo(group4, plane.UDP, "tag")
	for id, tagged := range map[byte]bool{0: false, 7: true} {
		c.Must(c.inject(slices.Concat(plain[:12], []byte{0x81, 0, 0xa0, id}, plain[12:])))
		if f := c.collect(queue, "tag", 1)[0]; f.Tagged != tagged || f.Checksum != dataplane.ChecksumComplete || !bytes.Equal(f.Data, plain) {
			t.Errorf("VLAN %d came as %+v", id, f)
		}
	}
}

func TestPacketPortKeepsEachFlowToOneQueue(t *testing.T) {
	c := newCable(t)
	queues := c.open(dataplane.OpenPacket, dataplane.Link{}, 3).Queues()[1:]
	const flows = 60
	for range 2 {
		for _, group := range []netip.Addr{group4, group6} {
			for range flows / 2 {
				c.Must(c.inject(frameTo(group, plane.UDP, "mark")))
				group = group.Next().Next().Next()
			}
		}
	}
	queueOf, shares, total := map[string]int{}, make([]int, len(queues)), 0
	c.Until("every frame", func() bool {
		for n, q := range queues {
			for _, f := range drain(q, "mark") {
				if earlier, seen := queueOf[string(f.Data)]; seen && earlier != n {
					t.Errorf("a flow is on queues %d and %d", earlier, n)
				}
				queueOf[string(f.Data)], shares[n], total = n, shares[n]+1, total+1
			}
		}
		return total >= 2*flows
	})
	if total != 2*flows || slices.Min(shares) < total/6 {
		t.Errorf("the queues have %v", shares)
	}
}

func TestPacketPortCountsOverrunsAndControlStillArrives(t *testing.T) {
	c := newCable(t)
	port := c.open(dataplane.OpenPacket, dataplane.Link{RingBytes: 64 << 10}, 1)
	const slots, sent = 32, 100
	frames := make([]dataplane.Frame, dataplane.BatchSize)
	for round := uint64(1); round <= 3; round++ {
		for range sent {
			c.Must(c.inject(frameTo(group4, plane.UDP, "data")))
		}
		c.Until("overruns", func() bool { return port.Overruns() == round*(sent-slots) })
		c.Must(c.inject(frameTo(group4, plane.PIM, "hello")))
		c.collect(port.Queues()[0], "hello", 1)
		if first, second := port.Queues()[1].Receive(frames), port.Queues()[1].Receive(frames); first != slots || second != 0 {
			t.Fatalf("a full ring gave %d frames and then %d", first, second)
		}
	}
}

func TestQueueThatOverrunsGetsARingWhileTheBudgetLasts(t *testing.T) {
	c := newCable(t)
	const ringBytes, slots = 64 << 10, 32
	link := dataplane.Link{RingBytes: ringBytes, RingsOnDemand: true, Budget: dataplane.NewRingBudget(ringBytes)}
	// overrun fills a port's queue for data, and returns how many frames it held.
	overrun := func(port dataplane.Port) int {
		data := frameTo(group4, plane.UDP, string(make([]byte, 1400))+"data")
		for before := port.Overruns(); port.Overruns() == before; {
			for range 100 {
				c.Must(c.inject(data))
			}
		}
		held := len(drain(port.Queues()[1], "data"))
		_, err := port.(dataplane.Tended).Tend()
		c.Must(err)
		return held
	}
	first := c.open(dataplane.OpenPacket, link, 1)
	if before, after := overrun(first), overrun(first); before <= slots || after != slots {
		t.Errorf("the first port held %d frames, and then %d", before, after)
	}
	second := c.open(dataplane.OpenPacket, link, 1)
	if before, after := overrun(second), overrun(second); before <= slots || after <= slots {
		t.Errorf("with the budget spent, the second held %d frames, and then %d", before, after)
	}
	c.Must(first.Close())
	if overrun(second); overrun(second) != slots {
		t.Error("the first port's ring did not pass to the second")
	}
	c.sendSegments(300, 100)
	if got := c.collect(second.Queues()[1], "mark", 1); got[0].SegmentSize != 100 {
		t.Errorf("a new ring gives a segment size of %d", got[0].SegmentSize)
	}
}

// sendSegments sends one buffer of datagrams of the given size.
func (c *cable) sendSegments(total, segment int) {
	socket := c.SenderSocket(source4, 9)
	raw, err := socket.SyscallConn()
	c.Must(err)
	c.Must(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, segment) }))
	c.Must(err)
	_, err = socket.WriteToUDPAddrPort(bytes.Repeat([]byte("mark"), total/4), netip.AddrPortFrom(group4, 9))
	c.Must(err)
}

func TestLossesAreToldApart(t *testing.T) {
	c := newCable(t)
	port := c.open(dataplane.OpenPacket, dataplane.Link{}, 1).(dataplane.Transmitter)
	fits, tooLong := dataplane.Frame{Data: frameTo(group4, plane.UDP, "")}, dataplane.Frame{Data: frameTo(group4, plane.UDP, string(make([]byte, 1500)))}
	want := dataplane.Losses{Refused: 1, Bytes: len(tooLong.Data), Cause: unix.EMSGSIZE}
	if got := port.Transmit(dataplane.Data, []dataplane.Frame{fits, tooLong, fits}); got != want {
		t.Errorf("a frame that is too long gives %+v", got)
	}
	c.Exec(c.router.Node, "tc", "qdisc", "add", "dev", "eth0", "root", "tbf", "rate", "1kbit", "burst", "100", "limit", "100")
	if got := port.Transmit(dataplane.Data, slices.Repeat([]dataplane.Frame{fits}, 50)); got.Full < 40 || got.Refused != 0 || got.Bytes != got.Full*len(fits.Data) {
		t.Errorf("a full shaper gives %+v", got)
	}
}

func testSending(t *testing.T, c *cable, port dataplane.Port) {
	capture := c.Capture(c.host)
	var frames []dataplane.Frame
	for n := range dataplane.BatchSize + 50 {
		frames = append(frames, dataplane.Frame{Data: frameTo(group4, plane.UDP, string(rune('A'+n))+"out")})
	}
	tooLong := dataplane.Frame{Data: frameTo(group4, plane.UDP, string(make([]byte, 1500))+"out")}
	if sent := port.Send(slices.Insert(slices.Clone(frames), 5, tooLong)); sent != len(frames) {
		t.Errorf("sent %d of %d", sent, len(frames))
	}
	c.Until("the frames, in order", func() bool {
		got := slices.DeleteFunc(slices.Clone(capture.Frames()), func(f lab.Frame) bool { return !bytes.HasSuffix(f.Data, []byte("out")) })
		return slices.EqualFunc(got, frames, func(a lab.Frame, b dataplane.Frame) bool { return bytes.Equal(a.Data, b.Data) })
	})
}

func TestPacketPortSendsPastARefusedFrame(t *testing.T) {
	c := newCable(t)
	testSending(t, c, c.open(dataplane.OpenPacket, dataplane.Link{}, 1))
}

func TestPacketPortOutlastsItsLinkGoingDown(t *testing.T) { eachBuffering(t, testLinkGoingDown) }

func testLinkGoingDown(t *testing.T, link dataplane.Link) {
	c := newCable(t)
	port := c.open(dataplane.OpenPacket, link, 1)
	ns, queue := c.Namespace(c.router.Node), port.Queues()[1]
	c.Must(ns.LinkSetDown(c.Link(c.router)))
	for polls := 0; readable(queue, 0); polls++ {
		if drain(queue, ""); polls > 1000 {
			t.Fatal("poll never sleeps")
		}
	}
	c.Must(ns.LinkSetUp(c.Link(c.router)))
	c.awaitCarrier()
	testSending(t, c, port)
	c.Must(c.inject(frameTo(group4, plane.UDP, "mark")))
	c.collect(queue, "mark", 1)
}

func TestPacketPortSetsAllMulticastWhileOpen(t *testing.T) {
	c := newCable(t)
	flags := func() string { return c.Exec(c.router.Node, "cat", "/sys/class/net/eth0/flags") }
	before := flags()
	port := c.open(dataplane.OpenPacket, dataplane.Link{}, 1)
	during := flags()
	held, err := unix.FcntlInt(uintptr(port.Queues()[0].FD()), unix.F_DUPFD_CLOEXEC, 0) // as a child does until its exec
	c.Must(err)
	defer unix.Close(held)
	c.Must(port.Close())
	if after := flags(); before != "0x1003\n" || during != "0x1203\n" || after != before {
		t.Errorf("flags went %q, %q, %q", before, during, after)
	}
	if port.Send([]dataplane.Frame{{Data: frameTo(group4, plane.UDP, "")}}) != 0 {
		t.Error("a closed port sends")
	}
}

func TestPacketPortOnALinkWithoutEthernet(t *testing.T) { eachBuffering(t, testWithoutEthernet) }

func testWithoutEthernet(t *testing.T, buffering dataplane.Link) {
	c := newCable(t)
	ns := c.Namespace(c.router.Node)
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true}
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		t.Skip(err)
	}
	var link *net.Interface
	c.Do(c.router.Node, func() (err error) {
		if err = netlink.LinkAdd(tun); err == nil {
			link, err = net.InterfaceByName("tun0")
		}
		return err
	})
	far := tun.Fds[0]
	defer far.Close()
	c.Must(ns.Sysctl("ipv6/conf/tun0/disable_ipv6", "1"))
	c.Must(ns.LinkSetUp(tun))
	port := c.open(dataplane.OpenPacket, dataplane.Link{Index: link.Index, MTU: link.MTU, RingsOnDemand: buffering.RingsOnDemand}, 1)
	for _, group := range []netip.Addr{group4, group6} {
		ip, buffer := packetTo(group, plane.UDP, "mark"), make([]byte, 2000)
		_, err := far.Write(ip)
		c.Must(err)
		frames := c.collect(port.Queues()[1], "mark", 1)
		if port.Send(frames) != 1 {
			t.Fatal("not sent")
		}
		if n, err := far.Read(buffer); err != nil || !bytes.Equal(buffer[:n], ip) {
			t.Errorf("got %x, %v", buffer[:n], err)
		}
	}
}
