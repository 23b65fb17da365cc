// Package basic tests the real binary's routing, in both families at once, by
// what reaches ordinary sockets that joined through the kernel's IGMP and MLD.
package basic

import (
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestMain(m *testing.M) { lab.Main(m) }

// silence is long beside the 20 ms between a flow's packets.
const silence = 300 * time.Millisecond

func ssmFlows(source *topology.Node, count int) []plane.Flow {
	return slices.Concat(source.SSMFlows(plane.IPv4, count), source.SSMFlows(plane.IPv6, count))
}

func asmFlows(source *topology.Node, count int) []plane.Flow {
	return slices.Concat(source.ASMFlows(plane.IPv4, count), source.ASMFlows(plane.IPv6, count))
}

// expectClean lets the flows run, and allows no loss and no duplicate since the last Reset.
func expectClean(t *testing.T, listener *lab.Listener, flows []plane.Flow) {
	t.Helper()
	listener.AwaitCarriers(flows, nil)
	if total := listener.Total(flows); total.Lost+total.Duplicates > 0 {
		t.Errorf("%v", total)
	}
}

// expectNone allows no frame of the flows on the listener's link, while others
// that would have come as soon do arrive.
func expectNone(t *testing.T, listener *lab.Listener, flows, others []plane.Flow) {
	t.Helper()
	listener.AwaitCarriers(others, nil)
	if total := listener.Total(flows); len(total.Carriers) > 0 {
		t.Errorf("%v arrive: %v", flows, total)
	}
}
