package sim

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/pipeline"
	"github.com/drlbrouter/drlbrouter/plane"
)

// forwarder is the real pipeline on in-memory ports, stepped by hand.
type forwarder struct {
	*pipeline.Pipeline
	router  *Router
	ports   map[*topology.Interface]plane.Port
	ifaces  map[plane.Port]*topology.Interface
	memory  map[plane.Port]*dataplane.Memory
	watched map[netip.Addr]bool
	// busy is true while the pipeline may have work.
	busy bool
}

func newForwarder(r *Router) *forwarder {
	packets, err := pipeline.New(sink{r}, pipeline.Options{
		Clock: r.network.Now, MaxPendingSignals: r.Config.MaxPendingSignals, MaxHeldBytes: r.Config.MaxHeldBytes,
	})
	if err != nil {
		panic(err)
	}
	return &forwarder{
		Pipeline: packets, router: r, watched: map[netip.Addr]bool{}, ports: map[*topology.Interface]plane.Port{},
		ifaces: map[plane.Port]*topology.Interface{}, memory: map[plane.Port]*dataplane.Memory{},
	}
}

// Configure attaches the interfaces that are new. One that is left out stays, unused.
func (f *forwarder) Configure(interfaces []plane.Interface) {
	for _, configured := range interfaces {
		if f.ifaces[configured.Port] != nil {
			continue
		}
		i := f.router.node.Interface(configured.Name)
		link := f.router.network.links[i.Link]
		memory := dataplane.NewMemory(func(data []byte) { link.flood(i, bytes.Clone(data)) })
		f.ports[i], f.ifaces[configured.Port], f.memory[configured.Port] = configured.Port, i, memory
		err := f.Attach(configured.Port, pipeline.Link{Port: memory, Ethernet: true, MAC: i.MAC, MTU: mtuOf(i), Address: i.Address(plane.IPv6)})
		if err != nil {
			panic(err)
		}
	}
}

func (f *forwarder) HeldBytes() (used, limit int64) {
	if options := f.router.network.options; slices.Contains(options.CannotHold, f.router.node) || slices.Contains(options.Textbook, f.router.node) {
		return 0, 0
	}
	return f.Pipeline.HeldBytes()
}

// Update may release held packets, so the pipeline gets another turn.
func (f *forwarder) Update(install []plane.Entry, remove []plane.Flow) {
	f.Pipeline.Update(install, remove)
	f.wake()
}

func (f *forwarder) Forward(packet []byte, outputs []plane.Port) {
	f.Pipeline.Forward(packet, outputs)
	f.wake()
}

// Send leaves multicast to the pipeline, and does the kernel's part for unicast.
func (f *forwarder) Send(packet plane.Packet) {
	switch i := f.ifaces[packet.Port]; {
	case packet.Routed:
		f.router.route(packet)
	case packet.Destination.IsMulticast():
		f.Pipeline.Send(packet)
	case i != nil:
		f.router.network.links[i.Link].sendUnicast(i, packet.Destination, packet)
	}
}

func (f *forwarder) receive(on *topology.Interface, data []byte) {
	if memory := f.memory[f.ports[on]]; memory != nil {
		memory.Inject(dataplane.Frame{Data: data})
		f.wake()
	}
}

func (f *forwarder) wake() {
	f.busy = true
	f.router.wake()
}

func (f *forwarder) run() {
	for f.busy = f.busy || !f.Deadline().IsZero(); f.busy; {
		f.busy = f.Step()
	}
}

func (f *forwarder) Close() error {
	f.Pipeline.Close()
	return nil
}
