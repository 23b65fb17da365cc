// Package operator tests what an operator sees of the real binary: its tables,
// explanations, traces, metrics, status page, logs and demo.
package operator

import (
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestMain(m *testing.M) { lab.MainOfLongTests(m) }

const httpAddress = "127.0.0.1:9775"

// shared returns three routers that share their LAN's flows, and the first of them.
func shared(t *testing.T) (*drill.Drill, *lab.Router) {
	t.Helper()
	t.Parallel()
	d := drill.New(t, `bfd = {interval = "1s"}`, `drlb = {source_mask = "0.0.0.0", source_mask6 = "::"}`)
	d.Routers[0].Set(`http = %q`, httpAddress)
	d.AddFlows(6, 0)
	d.Begin(50, d.Routers...)
	d.Settle(d.Routers...)
	d.AwaitBFD(d.Routers...)
	return d, d.Router(d.Routers[0])
}

// lanAddress is a router's IPv4 address on the shared LAN.
func lanAddress(d *drill.Drill, router string) string {
	return d.Topology.Node(router).Interface(drill.LAN).Address(plane.IPv4).String()
}

// expectLine wants a line that has the words in their order.
func expectLine(t *testing.T, text string, words ...string) {
	t.Helper()
	for line := range strings.Lines(text) {
		missing := words
		for _, field := range strings.Fields(line) {
			if len(missing) > 0 && field == missing[0] {
				missing = missing[1:]
			}
		}
		if len(missing) == 0 {
			return
		}
	}
	t.Errorf("no line has %q:\n%s", words, text)
}
