package demo

import (
	"context"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Options say where the demo prints, and whether it stays up.
type Options struct {
	Out io.Writer
	// Log is told where the routers' logs are if the demo fails.
	Log io.Writer
	// Stay, unless nil, is called at the end with all routers running again, and
	// with the control socket of one of them. The network lasts until it returns.
	Stay func(socket string) error
}

// InNamespaces plays the demo on copies of this program, each in a network
// namespace. lab.Enter must have succeeded.
func InNamespaces(ctx context.Context, options Options) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	s := newScenario(options.Out, usualPace)
	if isSlow(ctx, self) {
		s = newScenario(options.Out, slowPace)
		s.say("This machine is emulated or very busy, so the flows run slowly and are held longer.")
	}
	return lab.Run(ctx, options.Log, func(t lab.T) {
		s.say("Building RFC 8775's Figure 2 from network namespaces, with four real routers.")
		l := lab.New(t, s.Topology)
		l.Binary = self
		l.StartRouters()
		n := namespaces{l, l.Listen(s.Listener, s.flows...), s.flows}
		l.Send(s.flows, lab.Traffic{Rate: s.packetRate})
		s.play(n)
		if options.Stay != nil {
			l.Start(s.victim())
			n.settle(s.LastHops)
			s.say("\n%s has been started again, and has taken a share.", s.victim().Name)
			l.Must(options.Stay(l.Router(s.LastHops[0]).Socket))
		}
	})
}

// isSlow times this program's start, which takes a few milliseconds on real hardware.
func isSlow(ctx context.Context, self string) bool {
	const tries, slowStart = 3, 60 * time.Millisecond
	for range tries {
		began := time.Now()
		if exec.CommandContext(ctx, self, "version").Run() != nil || time.Since(began) < slowStart {
			return false
		}
	}
	return true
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
