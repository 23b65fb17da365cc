package dataplane

import (
	"errors"
	"io"
	"math/bits"
	"sync"

	"golang.org/x/sys/unix"
)

// xdpPort moves data by AF_XDP. Control packets, and frames too large for a
// chunk, go by AF_PACKET, so a capture on the link still shows the protocols.
type xdpPort struct {
	packets *packetPort
	queues  []Queue
	// largest is the longest frame that sockets[0] sends.
	largest int

	mu      sync.Mutex
	sockets []*xsk
	// program is the XDP program's attachment, if the sockets receive.
	program io.Closer
	// finalOverruns are the sockets' when they were closed.
	finalOverruns uint64
}

// XDPMode says how a link runs AF_XDP.
type XDPMode struct {
	// Native is false if the driver lacks XDP, and the kernel runs the program in its stead.
	Native   bool
	ZeroCopy bool
}

var errNotEthernet = errors.New("AF_XDP needs an Ethernet link")

// OpenHybrid receives as OpenPacket does, and sends data by AF_XDP, which needs
// no XDP program. That data passes by the link's qdisc and captures.
func OpenHybrid(link Link, queues int) (Device, error) {
	p, err := newXDPPort(link, max(queues, 1))
	if err != nil {
		return nil, err
	}
	// Zero-copy would take the queue's receiving side too.
	x, err := openXSK(link, 0, sendChunks, 0, unix.XDP_COPY)
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.sockets = []*xsk{x}
	return p, nil
}

// OpenXDP sends as OpenHybrid does, and receives multicast data by AF_XDP on each
// of the link's queues. All else goes on to the host. The kernel detaches the
// program when the process ends, however it ends.
//
// XDP is not told of a VLAN tag that the hardware or a veth peer has moved out of the frame.
func OpenXDP(link Link) (Device, XDPMode, error) {
	chunks := 1 << (bits.Len(uint(max(link.ringBytes()/2/chunkSizeFor(link.MTU), BatchSize))) - 1)
	link.RingBytes = link.ringBytes() / 2
	p, err := newXDPPort(link, 1)
	if err != nil {
		return nil, XDPMode{}, err
	}
	mode, err := p.receiveByXDP(link, chunks)
	if err != nil {
		return nil, XDPMode{}, errors.Join(err, p.Close())
	}
	return p, mode, nil
}

func newXDPPort(link Link, queues int) (*xdpPort, error) {
	if !link.Ethernet {
		return nil, errNotEthernet
	}
	packets, err := openPacket(link, queues)
	if err != nil {
		return nil, err
	}
	return &xdpPort{packets: packets, queues: packets.Queues(), largest: min(ethernetLen+link.MTU, chunkSizeFor(link.MTU))}, nil
}

func (p *xdpPort) receiveByXDP(link Link, chunks int) (mode XDPMode, err error) {
	program, err := attachProgram(link.Index, chunkSizeFor(link.MTU)-xdpHeadroom)
	if err != nil {
		return mode, err
	}
	p.program, mode.Native = program, program.native
	var flags uint16 // zero-copy if the driver has it
	if !mode.Native {
		flags = unix.XDP_COPY
	}
	for queue, sending := 0, sendChunks; queue < mostQueues; queue, sending = queue+1, 0 {
		x, err := openXSK(link, queue, sending, chunks, flags)
		if queue > 0 && errors.Is(err, unix.EINVAL) { // past the last queue
			break
		} else if err != nil {
			return mode, err
		}
		p.sockets, p.queues = append(p.sockets, x), append(p.queues, x)
		if err := program.redirect(queue, x.fd); err != nil {
			return mode, err
		}
	}
	mode.ZeroCopy = p.sockets[0].isZeroCopy()
	return mode, nil
}

func (p *xdpPort) Queues() []Queue { return p.queues }

func (p *xdpPort) Exists() bool { return p.packets.Exists() }

func (p *xdpPort) Send(frames []Frame) (sent int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(frames) > 0 && p.sockets != nil {
		byXDP, count := p.suitsXDP(frames[0].Data), 1
		for count < len(frames) && p.suitsXDP(frames[count].Data) == byXDP {
			count++
		}
		if byXDP {
			sent += p.sockets[0].send(frames[:count])
		} else {
			sent += p.packets.Send(frames[:count])
		}
		frames = frames[count:]
	}
	return sent
}

// Offsets in an Ethernet frame.
const (
	etherTypeAt   = 12
	protocol4At   = ethernetLen + 9
	protocol6At   = ethernetLen + 6
	group4At      = ethernetLen + 16
	group6At      = ethernetLen + 24
	leastIPv4Data = ethernetLen + 20
)

func (p *xdpPort) suitsXDP(data []byte) bool {
	if len(data) < leastIPv4Data || len(data) > p.largest {
		return false
	}
	if data[etherTypeAt] == unix.ETH_P_IP>>8 {
		return data[protocol4At] == unix.IPPROTO_UDP
	}
	return data[protocol6At] == unix.IPPROTO_UDP || data[protocol6At] == unix.IPPROTO_FRAGMENT
}

func (p *xdpPort) Overruns() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	total := p.packets.Overruns() + p.finalOverruns
	for _, x := range p.sockets {
		total += x.overruns()
	}
	return total
}

func (p *xdpPort) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.program != nil {
		err = p.program.Close()
	}
	for _, x := range p.sockets {
		p.finalOverruns += x.overruns()
		err = errors.Join(err, x.close())
	}
	p.sockets, p.program = nil, nil
	return errors.Join(err, p.packets.Close())
}
