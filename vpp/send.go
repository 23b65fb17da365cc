package vpp

import (
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// action tells VPP what to do with a packet from the punt socket.
type action uint32

const (
	transmitFrame action = iota
	routeIPv4
	routeIPv6
)

const (
	// bufferSize is that of the one buffer into which VPP reads a packet.
	bufferSize = 2048
	// largestInjection is the longest IP packet that fits there after an Ethernet header with two tags.
	largestInjection = bufferSize - frame.EthernetLen - 8
	// longestTableWait bounds how long a control packet waits for earlier changes of the table.
	longestTableWait = 100 * time.Millisecond
	laneLength       = 4096
)

// Packets queue in separate lanes, so that none is held up by a flood of a lesser kind.
const (
	bfdLane = iota
	linkLane
	dataLane
	laneCount
)

type outgoing struct {
	port     plane.Port
	datagram []byte
	// The datagram waits for the table to reach mark, until the deadline.
	mark     uint64
	deadline time.Time
	// sent, if set, is closed in place of sending anything.
	sent chan struct{}
}

// sender puts packets into VPP. Its send methods never wait.
type sender struct {
	log       *slog.Logger
	table     *table
	drops     *dropCounts
	links     *atomic.Pointer[linkSet]
	neighbors *neighbors
	lanes     [laneCount]chan outgoing
	closed    chan struct{}
	packetID  atomic.Uint32
}

// run writes one lane to the socket.
func (s *sender) run(socket io.Writer, lane <-chan outgoing) {
	var logged time.Time
	for {
		select {
		case <-s.closed:
			for range len(lane) {
				if o := <-lane; o.sent == nil {
					s.drops.add(o.port, dropSendFailed)
				}
			}
			return
		case o := <-lane:
			if o.mark != 0 {
				s.table.await(o.mark, o.deadline)
			}
			if o.sent != nil {
				close(o.sent)
			} else if _, err := socket.Write(o.datagram); err != nil {
				s.drops.add(o.port, dropSendFailed)
				if !errors.Is(err, net.ErrClosed) && time.Since(logged) >= warningInterval {
					logged = time.Now()
					s.log.Warn("cannot write to VPP's punt socket", "reason", bareCause(err))
				}
			}
		}
	}
}

// flush waits, for a bounded time, until what is queued has been written.
func (s *sender) flush() {
	timeout := time.After(answerTimeout)
	for _, lane := range s.lanes {
		sent := make(chan struct{})
		for lane != nil || sent != nil {
			select {
			case lane <- outgoing{sent: sent}:
				lane = nil
			case <-sent:
				sent = nil
			case <-s.closed:
				return
			case <-timeout:
				return
			}
		}
	}
}

func (s *sender) enqueue(lane int, o outgoing) {
	select {
	case s.lanes[lane] <- o:
	default:
		s.drops.add(o.port, dropSendQueueFull)
	}
}

func (s *sender) sendControl(packet plane.Packet) {
	l := s.links.Load().byPort[packet.Port]
	if l == nil && !packet.Routed {
		s.drops.add(packet.Port, dropSendFailed)
		return
	}
	o, lane := outgoing{port: packet.Port}, linkLane
	switch {
	case packet.Protocol == plane.UDP:
		lane = bfdLane
	case packet.Routed: // mostly Registers, at the rate of the data
		lane = dataLane
	default:
		o.mark, o.deadline = s.table.mark(), time.Now().Add(longestTableWait)
	}
	header, mtu := s.wayFor(l, packet)
	for _, ip := range frame.Originate(packet, s.packetID.Add(1), mtu) {
		o.datagram = slices.Concat(header, ip)
		s.enqueue(lane, o)
	}
}

// wayFor returns what goes before a packet, and how large the packet may be.
// The link is nil if the packet is routed by one that the router does not use.
func (s *sender) wayFor(l *link, packet plane.Packet) (header []byte, mtu int) {
	family, hop := plane.FamilyOf(packet.Destination), plane.NextHop{Port: packet.Port, Gateway: packet.Destination}
	if packet.Routed {
		hop.Gateway = packet.NextHop
	}
	route := routeIPv4
	if family == plane.IPv6 {
		route = routeIPv6
	}
	switch mac, known := s.neighbors.find(hop); {
	case l == nil:
		return descriptor(0, route), frame.MinIPv6MTU // interface 0 always exists, in table 0
	case packet.Destination.IsMulticast():
		return l.frameHeader(frame.MulticastMAC(packet.Destination), family), l.MTU
	case known:
		return l.frameHeader(mac, family), l.MTU
	}
	return descriptor(l.index, route), l.MTU
}

func descriptor(index uint32, a action) []byte {
	return binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(nil, index), uint32(a))
}

func (l *link) frameHeader(to frame.MAC, family plane.Family) []byte {
	header := slices.Concat(descriptor(l.index, transmitFrame), to[:], l.mac[:], l.tags)
	return binary.BigEndian.AppendUint16(header, frame.TypeOf(family))
}

// sendData forwards a data packet in VPP's stead.
func (s *sender) sendData(ip []byte, outputs []plane.Port) {
	header, err := frame.ParseHeader(ip)
	if err != nil {
		s.drops.add(plane.NoPort, dropMalformed)
		return
	}
	if ip = slices.Clone(ip[:header.Length]); header.TTL > 1 {
		frame.LowerTTL(ip)
	}
	links := s.links.Load()
	for _, port := range outputs {
		l := links.byPort[port]
		emit := func(piece []byte) {
			before := l.frameHeader(frame.MulticastMAC(header.Destination), plane.FamilyOf(header.Destination))
			s.enqueue(dataLane, outgoing{port: port, datagram: slices.Concat(before, piece)})
		}
		switch {
		case l == nil:
			s.drops.add(port, dropSendFailed)
		case header.TTL <= 1:
			s.drops.add(port, dropTTLExpired)
		case len(ip) <= l.MTU:
			emit(ip)
		case !frame.MayFragment(ip) || !frame.Fragment(make([]byte, l.MTU), ip, l.MTU, emit):
			s.drops.add(port, dropTooBig)
		}
	}
}
