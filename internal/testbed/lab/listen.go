package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Listener receives numbered UDP on ordinary sockets, so what it counts has
// passed all the kernel's checks. Only the carriers come from a look at the
// frames, and they count flows that were not joined too.
type Listener struct {
	lab    *Lab
	node   *topology.Node
	link   *net.Interface
	newest [2]member
	joined map[plane.Flow]member

	mu          sync.Mutex
	sockets     [2]*batchSocket
	frameSocket *batchSocket
	carriers    map[[6]byte]string
	tally       tally.Tally
}

// member is a socket that holds memberships. The kernel allows each only a few,
// and delivers their groups to any socket on the port.
type member interface {
	JoinGroup(*net.Interface, net.Addr) error
	LeaveGroup(*net.Interface, net.Addr) error
	JoinSourceSpecificGroup(link *net.Interface, group, source net.Addr) error
	LeaveSourceSpecificGroup(link *net.Interface, group, source net.Addr) error
	ExcludeSourceSpecificGroup(link *net.Interface, group, source net.Addr) error
}

// Listen listens on a node's first interface, and joins the flows.
func (l *Lab) Listen(node *topology.Node, flows ...plane.Flow) *Listener {
	l.T.Helper()
	i := node.Interfaces[0]
	const headers = 64
	r := &Listener{
		lab:         l,
		node:        node,
		link:        &net.Interface{Index: l.Link(i).Attrs().Index},
		joined:      map[plane.Flow]member{},
		frameSocket: l.newPacketSocket(i, headers),
		carriers:    map[[6]byte]string{},
	}
	for _, other := range i.Link.Interfaces {
		r.carriers[other.MAC] = other.Node.Name
	}
	four := l.newBatchSocket(node, unix.AF_INET, unix.SOCK_DGRAM, tally.HeaderSize)
	l.Must(four.enable(unix.SOL_SOCKET, unix.SO_REUSEADDR))
	l.Must(four.enable(unix.SOL_IP, unix.IP_PKTINFO))
	l.Must(unix.Bind(four.fd, &unix.SockaddrInet4{Port: tally.Port}))
	six := l.newBatchSocket(node, unix.AF_INET6, unix.SOCK_DGRAM, tally.HeaderSize)
	l.Must(six.enable(unix.SOL_SOCKET, unix.SO_REUSEADDR))
	l.Must(six.enable(unix.SOL_IPV6, unix.IPV6_V6ONLY))
	l.Must(six.enable(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO))
	l.Must(unix.Bind(six.fd, &unix.SockaddrInet6{Port: tally.Port}))
	r.sockets = [2]*batchSocket{four, six}
	l.T.Cleanup(func() {
		if overflowed := r.Overflowed(); overflowed > 0 {
			l.T.Logf("%s's own sockets dropped %d datagrams, which count as lost", node, overflowed)
		}
	})
	l.poll(&r.mu, r.drain)
	r.Join(flows...)
	return r
}

// Join has the kernel report each flow by IGMP or MLD: a (*,G) for any source,
// and an (S,G) for that one.
func (r *Listener) Join(flows ...plane.Flow) {
	r.lab.T.Helper()
	for _, flow := range flows {
		family := plane.FamilyOf(flow.Group)
		if r.newest[family] == nil || r.join(r.newest[family], flow) != nil {
			r.newest[family] = r.newMember(family)
			if err := r.join(r.newest[family], flow); err != nil {
				r.lab.T.Fatalf("joining %s: %v", flow, err)
			}
		}
		r.joined[flow] = r.newest[family]
	}
}

func (r *Listener) join(m member, flow plane.Flow) error {
	if flow.AnySource() {
		return m.JoinGroup(r.link, udpAddr(flow.Group))
	}
	return m.JoinSourceSpecificGroup(r.link, udpAddr(flow.Group), udpAddr(flow.Source))
}

func (r *Listener) newMember(family plane.Family) member {
	var conn *net.UDPConn
	r.lab.Do(r.node, func() (err error) {
		conn, err = net.ListenUDP([]string{"udp4", "udp6"}[family], nil)
		return err
	})
	r.lab.T.Cleanup(func() { conn.Close() })
	if family == plane.IPv4 {
		return ipv4.NewPacketConn(conn)
	}
	return ipv6.NewPacketConn(conn)
}

// Leave undoes Join.
func (r *Listener) Leave(flows ...plane.Flow) {
	r.lab.T.Helper()
	for _, flow := range flows {
		if m := r.holder(flow); flow.AnySource() {
			r.lab.Must(m.LeaveGroup(r.link, udpAddr(flow.Group)))
		} else {
			r.lab.Must(m.LeaveSourceSpecificGroup(r.link, udpAddr(flow.Group), udpAddr(flow.Source)))
		}
		delete(r.joined, flow)
	}
}

// Exclude blocks each flow's source in a group that was joined for any source.
func (r *Listener) Exclude(flows ...plane.Flow) {
	r.lab.T.Helper()
	for _, flow := range flows {
		m := r.holder(plane.Flow{Group: flow.Group})
		r.lab.Must(m.ExcludeSourceSpecificGroup(r.link, udpAddr(flow.Group), udpAddr(flow.Source)))
	}
}

func (r *Listener) holder(flow plane.Flow) member {
	r.lab.T.Helper()
	if r.joined[flow] == nil {
		r.lab.T.Fatalf("%s has not joined %s", r.node, flow)
	}
	return r.joined[flow]
}

func udpAddr(address netip.Addr) net.Addr { return &net.UDPAddr{IP: address.AsSlice()} }

func (r *Listener) drain() {
	for _, socket := range r.sockets {
		socket.drain(func(a arrival) {
			if datagram, ok := tally.Parse(a.data); ok {
				r.tally.Receive(plane.Flow{Source: a.source, Group: a.destination}, datagram, a.at)
			}
		})
	}
	r.frameSocket.drain(func(a arrival) {
		flow, ok := udpFlow(a.data)
		if !ok || !flow.Group.IsMulticast() {
			return
		}
		mac := [6]byte(a.data[6:])
		if r.carriers[mac] == "" {
			r.carriers[mac] = net.HardwareAddr(mac[:]).String()
		}
		r.tally.Carry(flow, r.carriers[mac])
	})
}

// udpFlow returns the addresses of a frame that holds UDP, or a fragment of it.
func udpFlow(frame []byte) (flow plane.Flow, ok bool) {
	if len(frame) < 14+20 {
		return flow, false
	}
	switch etherType, ip := binary.BigEndian.Uint16(frame[12:]), frame[14:]; {
	case etherType == unix.ETH_P_IP && ip[9] == unix.IPPROTO_UDP:
		return plane.Flow{Source: netip.AddrFrom4([4]byte(ip[12:])), Group: netip.AddrFrom4([4]byte(ip[16:]))}, true
	case etherType == unix.ETH_P_IPV6 && len(ip) >= 40 && (ip[6] == unix.IPPROTO_UDP || ip[6] == unix.IPPROTO_FRAGMENT):
		return plane.Flow{Source: netip.AddrFrom16([16]byte(ip[8:])), Group: netip.AddrFrom16([16]byte(ip[24:]))}, true
	}
	return flow, false
}

// Read calls f with the tally, brought up to date and held still.
func (r *Listener) Read(f func(*tally.Tally)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.drain()
	f(&r.tally)
}

// Reset starts a new measurement.
func (r *Listener) Reset() { r.Read((*tally.Tally).Reset) }

// Stats returns the figures of one (S,G).
func (r *Listener) Stats(flow plane.Flow) (stats tally.Stats) {
	r.Read(func(t *tally.Tally) { stats = t.Stats(flow) })
	return stats
}

// Total returns the figures of several flows together.
func (r *Listener) Total(flows []plane.Flow) (total tally.Stats) {
	r.Read(func(t *tally.Tally) { total = t.Total(flows) })
	return total
}

// Carriers returns the node that sent each flow's latest frame.
func (r *Listener) Carriers(flows []plane.Flow) map[plane.Flow]string {
	carriers := make(map[plane.Flow]string, len(flows))
	r.Read(func(t *tally.Tally) {
		for _, flow := range flows {
			carriers[flow] = t.Stats(flow).Carrier
		}
	})
	return carriers
}

// Overflowed counts the datagrams that arrived and found the listener's own buffers full.
func (r *Listener) Overflowed() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return int(r.sockets[0].overflowed + r.sockets[1].overflowed)
}
