package main

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// numberedLoad sends and counts numbered datagrams as frames, a batch each
// millisecond. Sockets would take both cores at the rates that it is for.
type numberedLoad struct {
	out, in dataplane.Port

	mutex sync.Mutex
	tally tally.Tally
}

func startNumberedLoad(l *lab.Lab, from, to *topology.Interface, flows []plane.Flow, rate int) *numberedLoad {
	n := &numberedLoad{out: openSender(l, from)}
	link := dataplane.Link{Index: l.Link(to).Attrs().Index, MTU: to.Link.MTU, Ethernet: true, RingBytes: 128 << 20}
	l.Do(to.Node, func() (err error) {
		n.in, err = dataplane.OpenPacket(link, 1)
		return err
	})
	var (
		stopping atomic.Bool
		done     sync.WaitGroup
	)
	done.Go(func() {
		frames, received := make([]dataplane.Frame, dataplane.BatchSize), make([]dataplane.Frame, dataplane.BatchSize)
		payload := make([]byte, tally.HeaderSize)
		for start, sent := time.Now(), 0; !stopping.Load(); {
			// A sender that was kept off the processor makes up for only so much.
			const longestBurst = 20 * time.Millisecond
			now := time.Now()
			if late := now.Sub(start) - time.Duration(sent)*time.Second/time.Duration(rate); late > longestBurst {
				start = start.Add(late - longestBurst)
			}
			batch := frames[:min(int(now.Sub(start).Seconds()*float64(rate))-sent, len(frames))]
			for index := range batch {
				tally.Datagram{Sequence: uint32((sent + index) / len(flows)), Sent: now}.Put(payload)
				batch[index].Data = appendDatagram(batch[index].Data[:0], from, flows[(sent+index)%len(flows)], tally.Port, payload)
			}
			sent += n.out.Send(batch)
			if n.count(received); len(batch) < len(frames) {
				time.Sleep(time.Millisecond)
			}
		}
	})
	l.T.Cleanup(func() {
		stopping.Store(true)
		done.Wait()
		l.Must(n.in.Close())
	})
	return n
}

func (n *numberedLoad) count(frames []dataplane.Frame) {
	n.read(func(t *tally.Tally) {
		now := time.Now()
		for _, queue := range n.in.Queues() {
			for count := queue.Receive(frames); count > 0; count = queue.Receive(frames) {
				for _, f := range frames[:count] {
					packet, err := frame.ParsePacket(f.Data[frame.EthernetLen:])
					if datagram, ok := tally.Parse(packet.Payload); ok && err == nil {
						t.Receive(plane.Flow{Source: packet.Source, Group: packet.Destination}, datagram, now)
					}
				}
			}
		}
	})
}

func (n *numberedLoad) read(f func(*tally.Tally)) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	f(&n.tally)
}
