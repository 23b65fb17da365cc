package failover

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/protocol/bfd"
	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
)

func TestNeighborThatStopsBFDStaysANeighbor(t *testing.T) {
	d, r1, r2, _ := prepare(t, patientBFD)
	begin(d, r1, r2)
	d.AwaitBFD(r1, r2)
	before := d.Listener.Carriers(d.Flows)

	r2.Interface(drill.LAN).Unset("bfd")
	d.Router(r2).Reload()
	d.Until("r1 to stop hearing BFD", func() bool {
		sessions := drill.Show[status.Session](d.Lab, r1, "bfd")
		return len(sessions) == 2 && !slices.ContainsFunc(sessions, func(s status.Session) bool { return s.DetectionTime > 0 })
	})
	if log := d.Router(r1).Log(); strings.Contains(log, "neighbour down") || lanOf(d, r1).Families[0].Neighbors != 1 {
		t.Error("r1 has dropped its neighbour")
	}
	r2.Interface(drill.LAN).Set("%s", patientBFD)
	d.Router(r2).Reload()
	d.AwaitBFD(r1, r2)

	expectUndisturbed(d, "BFD was turned off and on", d.Flows, before)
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
