package pipeline

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Link is an open port, and what the pipeline must know of its link.
type Link struct {
	Port dataplane.Port
	// Ethernet is false on a link that carries bare IP packets.
	Ethernet bool
	MAC      [6]byte
	MTU      int
	// Address is the IPv6 source of a Packet Too Big for what came in here.
	Address netip.Addr
	// SharedMAC says that other hosts send from MAC too, as on an ipvlan.
	SharedMAC bool
}

// ownSource is the source address of the frames that can only be the router's own, come back.
func (l *Link) ownSource() [6]byte {
	if l.SharedMAC {
		return [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff} // no frame's
	}
	return l.MAC
}

// port is a plane.Port. Its counters outlast the links that are attached to it.
type port struct {
	id   plane.Port
	link atomic.Pointer[Link]

	receivedPackets, receivedBytes atomic.Uint64
	sentPackets, sentBytes         atomic.Uint64
	drops                          [dropCount]atomic.Uint64
	// refusal is the errno of the last dropRefused.
	refusal atomic.Uintptr
	// nextTooBig is when another Packet Too Big may be sent.
	nextTooBig atomic.Int64

	// holding guards the holds of this output.
	holding sync.Mutex

	// mutex guards the reassembler, and keeps a link attached while its overruns are read.
	mutex       sync.Mutex
	reassembler frame.Reassembler
}

// port returns that of NoPort for one that has never been attached.
func (p *Pipeline) port(id plane.Port) *port {
	ports := *p.ports.Load()
	if int(id) >= len(ports) {
		return ports[plane.NoPort]
	}
	return ports[id]
}

// ensurePort is for the holder of the changing lock.
func (p *Pipeline) ensurePort(id plane.Port) *port {
	ports := slices.Clip(*p.ports.Load())
	if int(id) >= len(ports) {
		for len(ports) <= int(id) {
			ports = append(ports, &port{id: plane.Port(len(ports))})
		}
		p.ports.Store(new(ports))
	}
	return ports[id]
}

// Attach puts a link behind a port, in place of any other. If the link's Port
// is attached already, only its other fields change, and no packet is lost.
func (p *Pipeline) Attach(id plane.Port, link Link) error {
	if id == plane.NoPort {
		return errors.New("no port to attach the link to")
	}
	p.changing.Lock()
	defer p.changing.Unlock()
	in := p.ensurePort(id)
	if old := in.link.Load(); old != nil && old.Port == link.Port {
		in.link.Store(&link)
		return nil
	}
	p.detach(in)
	in.link.Store(&link)
	for n, queue := range link.Port.Queues() {
		if err := p.workers[(int(id)+n)%len(p.workers)].add(in, queue); err != nil {
			p.detach(in)
			return err
		}
	}
	return nil
}

// Detach returns once no worker uses the port's queues, so that it can be closed.
func (p *Pipeline) Detach(id plane.Port) {
	p.changing.Lock()
	defer p.changing.Unlock()
	p.detach(p.port(id))
}

func (p *Pipeline) detach(in *port) {
	for _, w := range p.workers {
		w.remove(in)
	}
	in.mutex.Lock()
	defer in.mutex.Unlock()
	if link := in.link.Swap(nil); link != nil {
		in.drops[dropOverrun].Add(link.Port.Overruns())
	}
}

// PortCounters returns the counts of NoPort for packets that came out of
// Registers or were meant for an unknown port.
func (p *Pipeline) PortCounters(id plane.Port) plane.PortCounters {
	in := p.port(id)
	if in.id != id {
		in = &port{}
	}
	counters := plane.PortCounters{
		ReceivedPackets: in.receivedPackets.Load(), ReceivedBytes: in.receivedBytes.Load(),
		SentPackets: in.sentPackets.Load(), SentBytes: in.sentBytes.Load(),
	}
	in.mutex.Lock()
	defer in.mutex.Unlock()
	for reason := dropNone + 1; reason < dropCount; reason++ {
		count := in.drops[reason].Load()
		if link := in.link.Load(); reason == dropOverrun && link != nil {
			count += link.Port.Overruns()
		}
		counters.Drops = append(counters.Drops, plane.DropCount{Reason: dropReasons[reason], Packets: count})
	}
	return counters
}

// Refusals returns how many frames a port's links have refused, and the kernel's reason for the last.
func (p *Pipeline) Refusals(id plane.Port) (count uint64, cause syscall.Errno) {
	out := p.port(id)
	return out.drops[dropRefused].Load(), syscall.Errno(out.refusal.Load())
}

func (out *port) transmit(link *Link, class dataplane.Class, frames []dataplane.Frame) {
	var lost dataplane.Losses
	if transmitter, ok := link.Port.(dataplane.Transmitter); ok {
		lost = transmitter.Transmit(class, frames)
	} else {
		unsent := frames[link.Port.Send(frames):]
		lost = dataplane.Losses{Full: len(unsent), Bytes: int(totalBytes(unsent))}
	}
	out.sentPackets.Add(uint64(len(frames) - lost.Full - lost.Refused))
	out.sentBytes.Add(totalBytes(frames) - uint64(lost.Bytes))
	if lost.Full > 0 {
		out.drops[dropOutputFull].Add(uint64(lost.Full))
	}
	if lost.Refused > 0 {
		out.refusal.Store(uintptr(lost.Cause))
		out.drops[dropRefused].Add(uint64(lost.Refused))
	}
}

func totalBytes(frames []dataplane.Frame) (total uint64) {
	for n := range frames {
		total += uint64(len(frames[n].Data))
	}
	return total
}
