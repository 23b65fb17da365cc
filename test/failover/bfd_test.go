package failover

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/bfd"
	"github.com/drlbrouter/drlbrouter/internal/drill"
	"github.com/drlbrouter/drlbrouter/internal/status"
	"github.com/drlbrouter/drlbrouter/internal/topology"
)

// adjacencies returns the neighbours without what changes while they stay.
func adjacencies(d *drill.Drill, router *topology.Node) []string {
	d.T.Helper()
	var all []string
	for _, neighbor := range drill.Show[status.Neighbor](d.Lab, router, "neighbors") {
		all = append(all, neighbor.Address.String()+" since "+neighbor.Since.String())
	}
	return all
}

func TestNeighborThatStopsBFDStaysANeighbor(t *testing.T) {
	d, r1, r2, _ := prepare(t, patientBFD)
	begin(d, r1, r2)
	d.AwaitBFD(r1, r2)
	before, neighbors := d.Listener.Carriers(d.Flows), adjacencies(d, r1)

	r2.Interface(drill.LAN).Unset("bfd")
	d.Router(r2).Reload()
	d.Until("r1 to stop hearing BFD", func() bool {
		sessions := drill.Show[status.Session](d.Lab, r1, "bfd")
		return len(sessions) == 2 && !slices.ContainsFunc(sessions, func(s status.Session) bool { return s.DetectionTime > 0 })
	})
	r2.Interface(drill.LAN).Set("%s", patientBFD)
	d.Router(r2).Reload()
	d.AwaitBFD(r1, r2)

	expectUndisturbed(d, "BFD was turned off and on", d.Flows, before)
	if after := adjacencies(d, r1); !slices.Equal(after, neighbors) {
		t.Errorf("neighbours were %v, and are %v", neighbors, after)
	}
}

func TestTakenBFDPortIsNamedAndRoutingGoesOn(t *testing.T) {
	d, r1, r2, _ := prepare(t, patientBFD)
	var otherDaemon *net.UDPConn
	d.Do(r1, func() (err error) {
		otherDaemon, err = net.ListenUDP("udp", &net.UDPAddr{Port: bfd.Port})
		return err
	})
	defer otherDaemon.Close()
	begin(d, r1, r2)
	port := strconv.Itoa(bfd.Port)
	d.Router(r1).AwaitLog(port)
	if warnings := strings.Join(lanOf(d, r1).Warnings, "\n"); !strings.Contains(warnings, port) {
		t.Errorf("the warnings do not name the port: %q", warnings)
	}

	otherDaemon.Close()
	d.AwaitBFD(r1, r2)
	d.Until("the warning to go", func() bool { return len(lanOf(d, r1).Warnings) == 0 })
	expectHandOver(d, "BFD came up", r1, r2)
}
