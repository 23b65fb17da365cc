package dataplane

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Link is a Linux link to open.
type Link struct {
	Index, MTU int
	// Ethernet is false for a link whose frames are bare IP packets.
	Ethernet bool
	// RingBytes is the memory of each queue for data. The default is 8 MiB.
	RingBytes int
}

func (l Link) ringBytes() int { return cmp.Or(l.RingBytes, 8<<20) }

// packetPort receives through memory-mapped rings and sends by sendmmsg.
// What it sends passes the link's qdisc and captures.
type packetPort struct {
	link Link
	// rings[0] is for control packets, and its socket also sends.
	rings []*ring

	mu       sync.Mutex
	closed   bool
	overruns uint64
	messages [BatchSize]message
	vectors  [BatchSize]unix.Iovec
	// targets give the protocol of bare IPv4 and IPv6 packets.
	targets [2]unix.RawSockaddrLinklayer
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// OpenPacket opens a link with AF_PACKET. The port receives all IP multicast and
// nothing else. Its first queue has PIM, IGMP and MLD, which a flood of data
// therefore cannot crowd out; data is spread by flow over the given number more.
func OpenPacket(link Link, queues int) (Device, error) {
	p, err := openPacket(link, max(queues, 1))
	if err != nil {
		return nil, err
	}
	return p, nil
}

func openPacket(link Link, queues int) (*packetPort, error) {
	p := &packetPort{link: link, rings: make([]*ring, 1+queues)}
	// The sockets are made on the caller's thread, to be in its namespace.
	for n := range p.rings {
		var err error
		if p.rings[n], err = newRing(link, n > 0); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	// The kernel waits out a grace period for each ring, so they are started together.
	failures := make([]error, len(p.rings))
	var starting sync.WaitGroup
	starting.Go(func() { failures[0] = p.rings[0].start(link, link.ringBytes()/4, controlFilter()) })
	for n := range queues {
		starting.Go(func() { failures[1+n] = p.rings[1+n].start(link, link.ringBytes(), dataFilter(n, queues)) })
	}
	starting.Wait()
	err := cmp.Or(failures...)
	if err == nil {
		err = p.prepare()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// allMulticast adds or drops the membership. The kernel drops it too with the socket, even after a crash.
func (p *packetPort) allMulticast(option int) error {
	request := unix.PacketMreq{Ifindex: int32(p.link.Index), Type: unix.PACKET_MR_ALLMULTI}
	return unix.SetsockoptPacketMreq(p.rings[0].fd, unix.SOL_PACKET, option, &request)
}

func (p *packetPort) prepare() error {
	if err := p.allMulticast(unix.PACKET_ADD_MEMBERSHIP); err != nil {
		return fmt.Errorf("receiving all multicast: %w", err)
	}
	// Frames that wait in a shaper count against the socket.
	growBuffer(p.rings[0].fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	for n, protocol := range []uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		p.targets[n] = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(p.link.Index), Protocol: networkOrder(protocol)}
	}
	for n := range p.messages {
		p.messages[n].header.Iov = &p.vectors[n]
		p.messages[n].header.SetIovlen(1)
	}
	return nil
}

// growBuffer makes a socket's buffer as large as is permitted.
func growBuffer(fd, forced, plain int) {
	const size = 4 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size) // the default serves too
	}
}

func networkOrder(value uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, value))
}

func (p *packetPort) Queues() []Queue {
	queues := make([]Queue, len(p.rings))
	for n, r := range p.rings {
		queues[n] = r
	}
	return queues
}

func (p *packetPort) Send(frames []Frame) (sent int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(frames) > 0 && !p.closed {
		count := min(len(frames), BatchSize)
		for n := range count {
			p.describe(n, frames[n].Data)
		}
		sent += p.transmit(p.messages[:count])
		frames = frames[count:]
	}
	return sent
}

func (p *packetPort) describe(n int, data []byte) {
	p.vectors[n].Base = unsafe.SliceData(data)
	p.vectors[n].SetLen(len(data))
	if !p.link.Ethernet {
		target := &p.targets[0]
		if len(data) > 0 && data[0]>>4 == 6 {
			target = &p.targets[1]
		}
		p.messages[n].header.Name, p.messages[n].header.Namelen = (*byte)(unsafe.Pointer(target)), unix.SizeofSockaddrLinklayer
	}
}

// transmit passes over a frame that the link refuses, such as one that is too
// long or that a shaper drops, and gives up when the socket is full.
func (p *packetPort) transmit(messages []message) (sent int) {
	for retried := false; len(messages) > 0; {
		count, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(p.rings[0].fd),
			uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == 0:
			sent, messages = sent+int(count), messages[count:]
		case errno == unix.ENETDOWN && !retried: // reported once more after the link is up again
			retried = true
		case errno == unix.EAGAIN || errno == unix.ENETDOWN || errno == unix.ENXIO:
			return sent
		default:
			messages = messages[1:]
		}
	}
	return sent
}

// Exists asks the socket, which the kernel unbinds when its link is deleted or leaves the namespace.
func (p *packetPort) Exists() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false
	}
	address, _ := unix.Getsockname(p.rings[0].fd)
	bound, ok := address.(*unix.SockaddrLinklayer)
	return ok && bound.Ifindex == p.link.Index
}

func (p *packetPort) Overruns() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		for _, r := range p.rings {
			p.overruns += r.takeOverruns()
		}
	}
	return p.overruns
}

func (p *packetPort) Close() error {
	p.mu.Lock()
	wasClosed := p.closed
	p.closed = true
	p.mu.Unlock()
	if wasClosed {
		return nil
	}
	if p.rings[0] != nil {
		_ = p.allMulticast(unix.PACKET_DROP_MEMBERSHIP) // a child that is being started may still hold the socket
	}
	failures := make([]error, len(p.rings))
	var closing sync.WaitGroup
	for n, r := range p.rings {
		if r != nil {
			closing.Go(func() { failures[n] = r.close() })
		}
	}
	closing.Wait()
	return errors.Join(failures...)
}
