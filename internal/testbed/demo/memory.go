package demo

import (
	"errors"
	"io"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/sim"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// InMemory plays the demo on the same routers' code, on in-memory ports.
func InMemory(out io.Writer) error {
	s := newScenario(out, usualPace)
	s.say("Running RFC 8775's Figure 2 on in-memory ports. Times are simulated.")
	n := &memory{Network: sim.New(s.Topology, sim.Options{Seed: uint64(time.Now().UnixNano())}), flows: s.flows}
	n.listener = n.Host(s.Listener)
	n.listener.Join(s.flows...)
	n.Host(s.Source).Send(time.Second/time.Duration(s.packetRate), s.flows...)
	s.play(n)
	return n.err
}

type memory struct {
	*sim.Network
	listener *sim.Host
	flows    []plane.Flow
	err      error
}

func (n *memory) settle(routers []*topology.Node) {
	const step, patience = 500 * time.Millisecond, 30 * time.Second
	var err error
	for waited := time.Duration(0); waited < patience; waited += step {
		n.Run(step)
		carriers := map[plane.Flow]string{}
		for _, flow := range n.flows {
			carriers[flow] = n.stats(flow).Carrier
		}
		if err = lab.SharedBy(routers...)(carriers); err == nil {
			break
		}
	}
	n.err = errors.Join(n.err, err)
}

func (n *memory) wait(d time.Duration)              { n.Run(d) }
func (n *memory) kill(router *topology.Node)        { n.Router(router).Kill() }
func (n *memory) reset()                            { n.listener.Tally.Reset() }
func (n *memory) stats(flow plane.Flow) tally.Stats { return n.listener.Tally.Stats(flow) }
