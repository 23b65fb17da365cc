package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Link is a cable or a flooding switch. Its fields may be changed at any time.
type Link struct {
	// Each frame takes Delay and up to Jitter more, but never overtakes another.
	Delay, Jitter time.Duration
	// Loss is the chance that a receiver misses a frame.
	Loss float64
	// Observe, if set, sees each multicast IP packet as it is sent.
	Observe func(from *topology.Interface, packet plane.Packet)

	network *Network
	link    *topology.Link
	// apart are the interfaces that hear only each other.
	apart       []*topology.Interface
	lastArrival map[*topology.Interface]time.Time
}

func newLink(n *Network, link *topology.Link) *Link {
	return &Link{Delay: 100 * time.Microsecond, network: n, link: link, lastArrival: map[*topology.Interface]time.Time{}}
}

// Partition silently cuts the given interfaces off from the rest. With none it heals the link.
func (l *Link) Partition(apart ...*topology.Interface) { l.apart = apart }

// carry calls arrive when something from one interface reaches another, if it does.
func (l *Link) carry(from, to *topology.Interface, arrive func()) {
	n := l.network
	if from == to || n.down[from] || n.down[to] || slices.Contains(l.apart, from) != slices.Contains(l.apart, to) {
		return
	}
	if l.Loss > 0 && n.random.Float64() < l.Loss {
		return
	}
	arrival := n.now.Add(l.Delay + n.upTo(l.Jitter))
	if last := l.lastArrival[to]; !arrival.After(last) {
		arrival = last.Add(time.Nanosecond)
	}
	l.lastArrival[to] = arrival
	n.After(arrival.Sub(n.now), arrive)
}

// flood sends an Ethernet frame, which nobody may change, to all other interfaces.
func (l *Link) flood(from *topology.Interface, data []byte) {
	packet, err := frame.ParsePacket(data[frame.EthernetLen:])
	if err == nil && l.Observe != nil && !l.network.down[from] {
		l.Observe(from, packet)
	}
	for _, to := range l.link.Interfaces {
		if r := l.network.routers[to.Node]; r != nil {
			l.carry(from, to, func() { r.receiveFrame(to, data) })
		} else if h := l.network.hosts[to.Node]; err == nil && h.hears(packet) {
			l.carry(from, to, func() { h.receive(from, packet) })
		}
	}
}

// sendUnicast delivers a control packet to the router that holds an address on the link.
func (l *Link) sendUnicast(from *topology.Interface, nextHop netip.Addr, packet plane.Packet) {
	for _, to := range l.link.Interfaces {
		holds := to.LinkLocal == nextHop || to.Address(plane.FamilyOf(nextHop)) == nextHop
		if r := l.network.routers[to.Node]; r != nil && holds {
			l.carry(from, to, func() { r.receiveUnicast(to, packet) })
		}
	}
}

func multicastFrame(from *topology.Interface, packet plane.Packet) []byte {
	etherType := frame.TypeOf(plane.FamilyOf(packet.Destination))
	return frame.AppendPacket(frame.AppendEthernet(nil, frame.MulticastMAC(packet.Destination), from.MAC, etherType), packet)
}
