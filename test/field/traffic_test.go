package field

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// ssm and asm return count flows of each family, IPv4 first.
func (n *network) ssm(count int) []plane.Flow {
	return slices.Concat(n.source.SSMFlows(plane.IPv4, count), n.source.SSMFlows(plane.IPv6, count))
}

func (n *network) asm(count int) []plane.Flow {
	return slices.Concat(n.source.ASMFlows(plane.IPv4, count), n.source.ASMFlows(plane.IPv6, count))
}

// stream joins and sends source-specific flows, and waits until they arrive.
func (n *network) stream(flows []plane.Flow) *lab.Listener {
	n.Helper()
	listener := n.Listen(n.listener, flows...)
	n.Send(flows, lab.Traffic{})
	listener.Await(flows)
	return listener
}

// wantClean waits for some more datagrams, and fails if any since the last Reset was lost or came twice.
func (n *network) wantClean(listener *lab.Listener, flows []plane.Flow) {
	n.Helper()
	listener.AwaitCarriers(flows, nil)
	for _, flow := range flows {
		if stats := listener.Stats(flow); stats.Lost+stats.Duplicates != 0 {
			n.Errorf("%s: %v", flow, stats)
		}
	}
}

// probePort carries single datagrams whose whole content is checked.
const probePort = tally.Port + 1

func payload(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(data)
	return data
}

// sender is an ordinary socket, with default offloads.
type sender struct {
	*network
	conn *net.UDPConn
	flow plane.Flow
}

func (n *network) sender(flow plane.Flow) sender {
	return sender{n, n.SenderSocket(flow.Source, 16), flow}
}

func (s sender) set(level, name, value int) sender {
	raw, err := s.conn.SyscallConn()
	s.Must(err)
	s.Must(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, name, value) }))
	s.Must(err)
	return s
}

// segmented makes each send a buffer of datagrams of the given size.
func (s sender) segmented(size int) sender { return s.set(unix.SOL_UDP, unix.UDP_SEGMENT, size) }

func (s sender) dontFragment() sender {
	return s.set(unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
}

func (s sender) mayFragment() sender {
	return s.set(unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
}

func (s sender) send(data []byte) {
	s.Helper()
	_, err := s.conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(s.flow.Group, probePort))
	s.Must(err)
}

// receiver is an ordinary socket, which gets the probes of every group that its node has joined.
type receiver struct {
	*network
	conn net.PacketConn
}

func (n *network) open(node *topology.Node, kind, address string) receiver {
	r := receiver{network: n}
	// A child that another test forks holds a closed socket's port for a moment.
	reusing := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
	}}
	n.Do(node, func() (err error) {
		r.conn, err = reusing.ListenPacket(n.Context(), kind, address)
		return err
	})
	n.Cleanup(func() { r.conn.Close() })
	return r
}

func (n *network) receiver(node *topology.Node, flow plane.Flow) receiver {
	if flow.Group.Is4() {
		return n.open(node, "udp4", netip.AddrPortFrom(netip.IPv4Unspecified(), probePort).String())
	}
	return n.open(node, "udp6", netip.AddrPortFrom(netip.IPv6Unspecified(), probePort).String())
}

// await returns the next datagram that matches. Others do not prolong the wait.
func (r receiver) await(matches func(data []byte, from net.Addr) bool) []byte {
	r.Helper()
	r.Must(r.conn.SetReadDeadline(time.Now().Add(r.Patience)))
	for data := make([]byte, 1<<16); ; {
		length, from, err := r.conn.ReadFrom(data)
		if r.Must(err); matches(data[:length], from) {
			return data[:length]
		}
	}
}

// want fails unless these are the next datagrams, in order.
func (r receiver) want(datagrams ...[]byte) {
	r.Helper()
	for i, want := range datagrams {
		if got := r.await(func([]byte, net.Addr) bool { return true }); !bytes.Equal(got, want) {
			r.Fatalf("datagram %d at %s has %d bytes, and is not the %d that were sent", i, r.conn.LocalAddr(), len(got), len(want))
		}
	}
}

// awaitTooBig returns the MTU of the next Packet Too Big on an ICMPv6 socket.
func (r receiver) awaitTooBig() int {
	r.Helper()
	const packetTooBig = 2
	message := r.await(func(message []byte, _ net.Addr) bool { return message[0] == packetTooBig })
	return int(message[6])<<8 | int(message[7])
}

// probeFrame is a probe as the source would send it, with any VLAN tag before its EtherType.
func (n *network) probeFrame(flow plane.Flow, tag, data []byte) []byte {
	header := frame.AppendEthernet(nil, frame.MulticastMAC(flow.Group), n.source.Interfaces[0].MAC, frame.TypeOf(plane.FamilyOf(flow.Group)))
	return frame.AppendPacket(slices.Insert(header, frame.EthernetLen-2, tag...), plane.Packet{
		Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 16,
		SourcePort: probePort, DestinationPort: probePort, Payload: data,
	})
}
