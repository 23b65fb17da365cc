package main

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// frameGenerator sends ready-made frames, faster than a socket could.
type frameGenerator struct {
	lab    *lab.Lab
	port   dataplane.Port
	frames []dataplane.Frame
	next   int
}

// newFrameGenerator prepares frames of a size, without their CRC, for an interface.
func newFrameGenerator(l *lab.Lab, i *topology.Interface, flows []plane.Flow, size int) *frameGenerator {
	b := &frameGenerator{lab: l}
	link := dataplane.Link{Index: l.Link(i).Attrs().Index, MTU: i.Link.MTU, Ethernet: true, RingBytes: 1}
	l.Do(i.Node, func() (err error) {
		if b.port, err = dataplane.OpenHybrid(link, 1); err != nil {
			b.port, err = dataplane.OpenPacket(link, 1)
		}
		return err
	})
	l.T.Cleanup(func() { l.Must(b.port.Close()) })

	// The flows are repeated until they fill a batch.
	for len(b.frames) < dataplane.BatchSize {
		for _, flow := range flows {
			packet := plane.Packet{Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 16, SourcePort: 9, DestinationPort: 9}
			header := frame.AppendEthernet(nil, frame.MulticastMAC(flow.Group), i.MAC, frame.TypeOf(plane.FamilyOf(flow.Group)))
			packet.Payload = make([]byte, size-len(header)-len(frame.AppendPacket(nil, packet)))
			b.frames = append(b.frames, dataplane.Frame{Data: frame.AppendPacket(header, packet)})
		}
	}
	return b
}

// send sends the flows in turn from the sender's core, for as long as due allows
// more, and returns their number. Due returns how many should have gone by then, or -1 to end.
func (b *frameGenerator) send(due func(elapsed time.Duration, sent int) int) (sent int) {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // and never unlocked, so the pinned thread ends with the goroutine
		var cores unix.CPUSet
		cores.Set(senderCore)
		err := unix.SchedSetaffinity(0, &cores)
		for start := time.Now(); err == nil; err = b.lab.T.Context().Err() {
			target := due(time.Since(start), sent)
			if target < 0 {
				break
			}
			count := min(target-sent, dataplane.BatchSize, len(b.frames)-b.next)
			count = b.port.Send(b.frames[b.next : b.next+count])
			sent, b.next = sent+count, (b.next+count)%len(b.frames)
		}
		done <- err
	}()
	b.lab.Must(<-done)
	return sent
}
