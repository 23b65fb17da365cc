package pipeline

import (
	"math"
	"sync"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// packet is one IP packet on its way through the stages.
type packet struct {
	key flowKey
	// frame is the IP packet behind an Ethernet header, or room for one.
	frame  []byte
	record *record
	rule   *rule
	hash   uint32
	ttl    uint8
	fate   fate
	// replayed marks a held packet that its (*,G) has forwarded already.
	replayed bool
}

func (p *packet) ip() []byte { return p.frame[frame.EthernetLen:] }

// vector is packets from one input, and the buffers that one goroutine reuses
// for them. They grow with use, so a pipeline that is little used is small.
type vector struct {
	*Pipeline
	input   *port
	packets []packet
	arrived arrival
	// alreadyServed are the outputs that a replayed packet has gone to.
	alreadyServed []plane.Port
	// locked is the lock of the last hold that a stage has used, until the stage ends.
	locked *sync.Mutex
	// arena holds the packets that cannot stay in the port's buffer.
	arena, scratch []byte
	// outputs is indexed by plane.Port, and pending lists those in use.
	outputs []output
	pending []*output
}

func (v *vector) begin(input *port) {
	v.input, v.packets, v.arena, v.arrived.time = input, v.packets[:0], v.arena[:0], 0
}

// receive takes a batch of frames through every stage.
func (v *vector) receive(input *port, frames []dataplane.Frame) {
	link := input.link.Load()
	input.receivedPackets.Add(uint64(len(frames)))
	input.receivedBytes.Add(totalBytes(frames))
	v.begin(input)
	for len(frames) > 0 {
		// Segmentation makes many packets of one frame.
		if len(v.packets) >= dataplane.BatchSize || len(v.arena) > 4*math.MaxUint16 {
			v.route()
			v.begin(input)
		}
		if link.Ethernet {
			frames = frames[v.parsePlain(link.ownSource(), frames):]
		}
		if len(frames) > 0 {
			v.parse(link, &frames[0])
			frames = frames[1:]
		}
	}
	v.route()
}

func (v *vector) route() {
	v.lookup()
	v.checkRPF()
	v.forward()
}

// forward runs the stages for packets whose input is accepted.
func (v *vector) forward() {
	v.filter()
	v.unlock()
	v.replicate()
	v.countDrops()
	if tracers := v.tracers.Load(); tracers != nil {
		v.trace(*tracers)
	}
}

// countDrops adds up runs, since a flow's packets tend to share their fate.
func (v *vector) countDrops() {
	var run uint64
	for n := range v.packets {
		fate := v.packets[n].fate
		if !fate.isDrop() {
			continue
		}
		if run++; n+1 == len(v.packets) || v.packets[n+1].fate != fate {
			v.input.drops[fate].Add(run)
			run = 0
		}
	}
}

// withHeadroom copies an IP packet behind room for an Ethernet header. If the
// arena moves as it grows, earlier packets stay valid where they were.
func (v *vector) withHeadroom(ip []byte) []byte {
	var header [frame.EthernetLen]byte
	start := len(v.arena)
	v.arena = append(append(v.arena, header[:]...), ip...)
	return v.arena[start:len(v.arena):len(v.arena)]
}
