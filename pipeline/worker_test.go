package pipeline

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestWorkersKeepOrderWhileTheTableAndPortsChange(t *testing.T) {
	const count = 5000
	p, err := New(&rig{}, Options{Workers: 2})
	must(t, err)
	defer p.Close()
	arrived := make(chan uint32, count)
	in := dataplane.NewMemory(nil)
	defer in.Close()
	out := dataplane.NewMemory(func(data []byte) { arrived <- binary.BigEndian.Uint32(data[len(data)-4:]) })
	defer out.Close()
	must(t, p.Attach(up, Link{Port: in, MTU: 1500}))
	must(t, p.Attach(lan, Link{Port: out, MTU: 1500}))
	flow, other := testFlows[0], testFlows[1]
	p.Update([]plane.Entry{{Flow: flow, Input: up, Served: ports{lan}}}, nil)

	for n := range uint32(count) {
		in.Inject(dataplane.Frame{Data: datagram(flow, 8, binary.BigEndian.AppendUint32(nil, n))})
		gone := other
		other.Group = other.Group.Next()
		p.Update([]plane.Entry{{Flow: other}, {Flow: flow, Input: up, Served: ports{lan, narrow}[:1+n%2]}}, []plane.Flow{gone})
		if n%100 == 0 {
			p.Detach(up)
			must(t, p.Attach(up, Link{Port: in, MTU: 1500}))
		}
	}
	for n := range uint32(count) {
		if got := <-arrived; got != n {
			t.Fatalf("packet %d came in the place of %d", got, n)
		}
	}
}

// generator is a port that receives for ever, and sends at no cost. As a NIC's
// ring does, it puts the packets of every flow in the same few buffers.
type generator struct {
	dataplane.Memory
	size, next int
	// frames holds one frame of each flow, end to end.
	frames, ring []byte
}

func (g *generator) Queues() []dataplane.Queue         { return []dataplane.Queue{g} }
func (g *generator) Send(frames []dataplane.Frame) int { return len(frames) }

func (g *generator) Receive(frames []dataplane.Frame) int {
	ring := g.ring[:len(frames)*g.size]
	for filled := 0; filled < len(ring); {
		copied := copy(ring[filled:], g.frames[g.next:])
		filled, g.next = filled+copied, (g.next+copied)%len(g.frames)
	}
	for n := range frames {
		frames[n].Data = ring[n*g.size:][:g.size]
	}
	return len(frames)
}

// loaded returns a pipeline whose every Step forwards BatchSize packets of flows in a random order.
func loaded(t testing.TB, family plane.Family, flows int, outputs ports) *Pipeline {
	return loadedAs(t, family, flows, plane.Entry{Wanted: outputs, Served: outputs})
}

// loadedAs gives each flow's entry the outputs of a model. One that is held and not served has the owner's copies.
func loadedAs(t testing.TB, family plane.Family, flows int, model plane.Entry) *Pipeline {
	p, err := New(&rig{}, Options{})
	must(t, err)
	entries, flow := make([]plane.Entry, flows), testFlows[family]
	for n := range entries {
		model.Flow, model.Input = flow, up
		entries[n], flow.Group = model, flow.Group.Next()
	}
	p.Update(entries, nil)
	g := &generator{}
	for _, n := range rand.New(rand.NewPCG(1, 2)).Perm(flows) {
		g.frames = append(g.frames, framed(9, datagram(entries[n].Flow, 8, make([]byte, 22)))...)
	}
	g.size = len(g.frames) / flows
	g.ring = make([]byte, dataplane.BatchSize*g.size)
	must(t, p.Attach(up, Link{Port: g, Ethernet: true, MAC: macOf(up), MTU: 1500}))
	for _, id := range model.Wanted {
		var port dataplane.Port = &sinkPort{}
		if model.Served == nil {
			port = &generator{size: g.size, frames: g.frames, ring: make([]byte, len(g.ring))}
		}
		must(t, p.Attach(id, Link{Port: port, Ethernet: true, MAC: macOf(id), MTU: 1500}))
	}
	for range 10 {
		p.Step()
	}
	return p
}

type sinkPort struct{ generator }

func (*sinkPort) Queues() []dataplane.Queue { return nil }

func TestForwardingAllocatesNothing(t *testing.T) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		p := loaded(t, family, 64, ports{2, 3, 4, 5})
		before := p.PortCounters(5).SentPackets
		if allocations := testing.AllocsPerRun(99, func() { p.Step() }); allocations > 0 {
			t.Errorf("%v: %v allocations for each vector", family, allocations)
		}
		if sent := p.PortCounters(5).SentPackets - before; sent != 100*dataplane.BatchSize {
			t.Errorf("%v: sent %d packets", family, sent)
		}
	}
}

func BenchmarkForward(b *testing.B) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		for _, flows := range []int{64, 100_000} {
			for _, outputs := range []ports{{2}, {2, 3, 4, 5}} {
				b.Run(fmt.Sprintf("%v/flows=%d/outputs=%d", family, flows, len(outputs)), func(b *testing.B) {
					timeSteps(b, loaded(b, family, flows, outputs))
				})
			}
		}
	}
}

var (
	asStandby      = plane.Entry{Wanted: ports{lan}, Held: heldOn(lan, plane.HoldUnmatched)}
	asCoveredOwner = plane.Entry{Wanted: ports{lan}, Served: ports{lan}, Held: heldOn(lan, plane.HoldReleased)}
)

func TestCoverAllocatesNothing(t *testing.T) {
	for _, model := range []plane.Entry{asStandby, asCoveredOwner} {
		p := loadedAs(t, plane.IPv6, 64, model)
		if allocations := testing.AllocsPerRun(99, func() { p.Step(); p.releaseExpired() }); allocations > 0 {
			t.Errorf("%+v: %v allocations for each vector", model, allocations)
		}
		if sent := p.PortCounters(lan).SentPackets; (sent > 0) != (model.Served != nil) {
			t.Errorf("%+v: sent %d packets", model, sent)
		}
	}
}

// BenchmarkCover counts a standby's two copies of a packet as one.
func BenchmarkCover(b *testing.B) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		for name, model := range map[string]plane.Entry{"standby": asStandby, "owner": asCoveredOwner} {
			b.Run(fmt.Sprintf("%v/%s", family, name), func(b *testing.B) { timeSteps(b, loadedAs(b, family, 64, model)) })
		}
	}
}

func timeSteps(b *testing.B, p *Pipeline) {
	for b.Loop() {
		p.Step()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/dataplane.BatchSize, "ns/packet")
}

// The owner's copies stop at some point of each flow, and the releaser's thread then races the workers.
func TestWorkersAndTheReleaserLoseAndRepeatNothing(t *testing.T) {
	const flows, count, heard = 4, 3000, 500
	p, err := New(quietSink{}, Options{Workers: 2})
	must(t, err)
	defer p.Close()
	arrived := make(chan [2]uint32, flows*count)
	in := dataplane.NewMemory(nil)
	defer in.Close()
	out := dataplane.NewMemory(func(data []byte) {
		arrived <- [2]uint32{binary.BigEndian.Uint32(data[len(data)-8:]), binary.BigEndian.Uint32(data[len(data)-4:])}
	})
	defer out.Close()
	must(t, p.Attach(up, Link{Port: in, MTU: 1500}))
	must(t, p.Attach(lan, Link{Port: out, MTU: 1500}))
	entries, flow := make([]plane.Entry, flows), testFlows[0]
	for n := range entries {
		entries[n], flow.Group = plane.Entry{Flow: flow, Input: up, Wanted: ports{lan}, Held: heldOn(lan, plane.HoldUnmatched)}, flow.Group.Next()
		entries[n].Held[0].Time = time.Second
	}
	p.Update(entries, nil)
	send := func(port *dataplane.Memory, from, to uint32) {
		for n := from; n < to; n++ {
			for index, entry := range entries {
				payload := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(index)), n)
				port.Inject(dataplane.Frame{Data: datagram(entry.Flow, 8, payload)})
			}
		}
	}
	send(in, 0, count/2)
	send(out, 0, heard)
	var next [flows]uint32
	for received := range flows * (count - heard) {
		got := <-arrived
		if want := heard + next[got[0]]; got[1] != want {
			t.Fatalf("packet %d of flow %d came in the place of %d", got[1], got[0], want)
		}
		if next[got[0]]++; received == 0 {
			send(in, count/2, count)
		}
	}
}

type quietSink struct{ Sink }

func (quietSink) Signal(plane.Signal) bool { return true }
