package failover

import (
	"strings"
	"syscall"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

func TestDrainAndResumeLoseNothing(t *testing.T) {
	d, r1, r2, r3 := prepare(t)
	begin(d, r1, r2, r3)
	d.Router(r1).Run("drain")
	expectHandOver(d, "draining a GDR", r2, r3)
	d.Router(r1).Run("resume")
	expectHandOver(d, "resuming it", r1, r2, r3)

	// Once the command has returned, the router is not needed.
	d.Router(r3).Run("drain")
	d.Router(r3).Kill()
	expectHandOver(d, "draining and killing the DR", r1, r2)
}

func TestRestartingEachRouterInTurnLosesNothing(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Standby, patientBFD)
	begin(d, r1, r2, r3)
	for _, router := range []*topology.Node{r1, r3} {
		if status := d.Router(router).Stop(); status != 0 {
			t.Errorf("%s exits with status %d", router, status)
		}
		d.Start(router)
		expectHandOver(d, "restarting "+router.Name, r1, r2, r3)
	}
}

func TestStickyDRDrainsToItsBackupAndSaysGoodbye(t *testing.T) {
	d, r1, r2, _ := prepare(t, drill.Sticky)
	d.Begin(rate, r1, r2)
	d.Settle(r2)
	d.Router(r2).Stop()
	expectHandOver(d, "stopping the DR", r1)
	d.Until("r1 to hear the goodbye", func() bool { return lanOf(d, r1).Families[0].Neighbors+lanOf(d, r1).Families[1].Neighbors == 0 })
	d.AwaitPulled(len(d.Flows), drill.By(r1))
}

func TestDrainThatNobodyAnswersEndsByTimeoutOrASecondSignal(t *testing.T) {
	d, r1, r2, r3 := prepare(t)
	r1.Set(`drain_timeout = "200ms"`)
	r3.Set(`drain_timeout = "10m"`)
	begin(d, r1, r2, r3)
	d.Router(r2).Signal(syscall.SIGSTOP)
	d.Router(r1).Signal(syscall.SIGSTOP)

	its, _ := d.Split(r3)
	before := d.Listener.Carriers(its)
	d.Router(r3).Signal(syscall.SIGTERM)
	d.Router(r3).AwaitLog("stopping")
	expectUndisturbed(d, "SIGTERM with no successor", its, before)
	d.Router(r3).Stop()

	d.Router(r1).Signal(syscall.SIGCONT)
	awaitElection(d, r2, nil, r1)
	if status, log := d.Router(r1).Stop(), d.Router(r1).Log(); status != 0 || !strings.Contains(log, "drain timed out") {
		t.Errorf("r1 exits with status %d, and no word of a timeout", status)
	}
}

func TestRouterWithoutItsUplinkGivesUpItsShare(t *testing.T) {
	d, r1, r2, r3 := prepare(t, `track = ["up0"]`, `drlb = {list = "stable"}`)
	begin(d, r1, r2, r3)
	for _, router := range []*topology.Node{r1, r3} {
		before := d.Listener.Carriers(d.Flows)
		_, rest := d.Split(router)
		d.Unplug(router.Interface("up0"))
		d.AwaitShared(d.Others(router)...)
		expectUndisturbed(d, router.Name+" lost its uplink", rest, before)
		if reason := lanOf(d, router).Withdrawn; !strings.Contains(reason, "track") {
			t.Errorf("%s is withdrawn because %q", router, reason)
		}
		d.Listener.Reset()
		d.Plug(router.Interface("up0"))
		expectHandOver(d, "its uplink returned", r1, r2, r3)
	}
}
