package demo

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Options say where the demo prints, and whether it stays up.
type Options struct {
	Out io.Writer
	// Log gets the routers' logs if the demo fails.
	Log io.Writer
	// Stay, unless nil, is called at the end with all routers running again, and
	// with the control socket of one of them. The network lasts until it returns.
	Stay func(socket string) error
}

// InNamespaces plays the demo on copies of this program, each in a network
// namespace. lab.Enter must have succeeded.
func InNamespaces(ctx context.Context, options Options) error {
	s := newScenario(options.Out)
	return lab.Run(ctx, options.Log, func(t lab.T) {
		s.say("Building RFC 8775's Figure 2 from network namespaces, with four real routers.")
		l := lab.New(t, s.Topology)
		var err error
		l.Binary, err = os.Executable()
		l.Must(err)
		l.StartRouters()
		n := namespaces{l, l.Listen(s.Listener, s.flows...), s.flows}
		l.Send(s.flows, lab.Traffic{Rate: packetRate})
		s.play(n)
		if options.Stay != nil {
			l.Start(s.victim())
			n.settle(s.LastHops)
			s.say("\n%s has been started again, and has taken a share.", s.victim().Name)
			l.Must(options.Stay(l.Router(s.LastHops[0]).Socket))
		}
	})
}

type namespaces struct {
	lab      *lab.Lab
	listener *lab.Listener
	flows    []plane.Flow
}

func (n namespaces) settle(routers []*topology.Node) {
	n.listener.AwaitCarriers(n.flows, lab.SharedBy(routers...))
}

func (n namespaces) wait(d time.Duration)              { n.lab.Sleep(d) }
func (n namespaces) kill(router *topology.Node)        { n.lab.Router(router).Kill() }
func (n namespaces) reset()                            { n.listener.Reset() }
func (n namespaces) stats(flow plane.Flow) tally.Stats { return n.listener.Stats(flow) }
