package interop

import (
	"cmp"
	"fmt"
	"os"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// pimdBinary is unpacked rather than installed, since its package conflicts with FRR's.
var pimdBinary = cmp.Or(os.Getenv("DRLBROUTER_PIMD"), "/opt/pimd/usr/sbin/pimd")

func TestPimdAsRPAndBSR(t *testing.T) {
	t.Parallel()
	c := newChain()
	l := newLab(t, frr8{}, c.Topology, c.middle)
	l.StartRouters(c.first, c.last)
	startPimd(t, l, c.middle, "bsr-candidate left0 priority 5\nrp-candidate left0 time 10 priority 20\ngroup-prefix 239.0.0.0/8")
	for _, ours := range []*topology.Node{c.first, c.last} {
		l.Router(ours).AwaitOutput("239.0.0.0/8", "show", "rp")
	}
	flows := c.source.ASMFlows(plane.IPv4, 2)
	listener := l.Listen(c.listener, topology.AnySource(flows)...)
	l.Send(flows, gentle)
	expectOnce(l, listener, flows, lab.SharedBy(c.last))
}

func startPimd(t *testing.T, l *lab.Lab, node *topology.Node, config string) *lab.Process {
	t.Helper()
	require(t, pimdBinary, "pimd")
	return bootGuest(l, node, fmt.Sprintf("cat >/run/pimd.conf <<END\n%s\nEND\n%s --foreground --config=/run/pimd.conf &", config, pimdBinary))
}
