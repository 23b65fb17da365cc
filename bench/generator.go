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

const discardPort = 9

func openSender(l *lab.Lab, i *topology.Interface) (port dataplane.Port) {
	link := dataplane.Link{Index: l.Link(i).Attrs().Index, MTU: i.Link.MTU, Ethernet: true, RingBytes: 1}
	l.Do(i.Node, func() (err error) {
		if port, err = dataplane.OpenHybrid(link, 1); err != nil {
			port, err = dataplane.OpenPacket(link, 1)
		}
		return err
	})
	l.T.Cleanup(func() { l.Must(port.Close()) })
	return port
}

func appendDatagram(buffer []byte, from *topology.Interface, flow plane.Flow, port uint16, payload []byte) []byte {
	buffer = frame.AppendEthernet(buffer, frame.MulticastMAC(flow.Group), from.MAC, frame.TypeOf(plane.FamilyOf(flow.Group)))
	return frame.AppendPacket(buffer, plane.Packet{
		Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 16, SourcePort: port, DestinationPort: port, Payload: payload,
	})
}

// frameGenerator sends ready-made frames, faster than a socket could.
type frameGenerator struct {
	lab    *lab.Lab
	port   dataplane.Port
	frames []dataplane.Frame
	next   int
}

// newFrameGenerator prepares frames of a size, without their CRC, for an interface.
func newFrameGenerator(l *lab.Lab, i *topology.Interface, flows []plane.Flow, size int) *frameGenerator {
	b := &frameGenerator{lab: l, port: openSender(l, i)}
	// The flows are repeated until they fill a batch.
	for len(b.frames) < dataplane.BatchSize {
		for _, flow := range flows {
			payload := make([]byte, size-len(appendDatagram(nil, i, flow, discardPort, nil)))
			b.frames = append(b.frames, dataplane.Frame{Data: appendDatagram(nil, i, flow, discardPort, payload)})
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
