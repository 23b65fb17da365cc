package failover

import (
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
)

func TestStickyDRStaysAndItsBackupTakesOver(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Sticky, patientBFD)
	r3.Interface(drill.LAN).Set(`dr_priority = 9`)
	begin(d, r1)
	before := d.Listener.Carriers(d.Flows)

	d.Start(r2)
	awaitElection(d, r1, r2, r1, r2)
	d.AwaitPulled(len(d.Flows), drill.By(r1, r2))
	d.Start(r3)
	awaitElection(d, r1, r3, r1, r2, r3)
	d.AwaitPulled(len(d.Flows), drill.By(r1, r3))
	expectUndisturbed(d, "two better routers have started", d.Flows, before)

	d.AwaitBFD(r1, r2, r3)
	d.Router(r1).Kill()
	d.AwaitShared(r3)
	awaitElection(d, r3, r2, r2, r3)
}

func TestRouterWithoutStickyDRBringsBackTheOrdinaryElection(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Sticky)
	r2.Interface(drill.LAN).Set(`sticky_dr = false`)
	begin(d, r1)
	d.Start(r3)
	awaitElection(d, r1, r3, r1, r3)
	d.Start(r2)
	awaitElection(d, r3, nil, r1, r2, r3)
	expectHandOver(d, "the change of DR", r3)
}

func TestNewcomerBehindABlockedPortUnseatsNobody(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Sticky)
	begin(d, r1)
	d.Start(r3)
	awaitElection(d, r1, r3, r1, r3)
	d.Partition(r2.Interface(drill.LAN))
	d.Start(r2)
	awaitElection(d, r2, nil, r2)

	d.Mend(r2.Interface(drill.LAN))
	awaitElection(d, r1, r3, r1, r2, r3)
	expectHandOver(d, "the port has opened", r1)
}

func TestBetterOfTwoSittingDRsStays(t *testing.T) {
	d, r1, r2, r3 := prepare(t, drill.Sticky, `hello_interval = "1s"`)
	d.Partition(r2.Interface(drill.LAN), r3.Interface(drill.LAN))
	d.Begin(rate, r1, r2)
	d.Settle(r1)
	awaitElection(d, r2, nil, r2)
	// A router that has been alone since its start would give way, so r3 visits each.
	d.Start(r3)
	awaitElection(d, r2, r3, r2, r3)
	d.Router(r3).Kill()
	d.Mend(r3.Interface(drill.LAN))
	d.Start(r3)
	awaitElection(d, r1, r3, r1, r3)

	d.Mend(r2.Interface(drill.LAN))
	awaitElection(d, r2, r3, r1, r2, r3)
	// r2 has missed the reports, and until the next query r1 must carry on.
	d.Listener.Await(d.Flows)
	if total := d.Listener.Total(d.Flows); total.Lost > 0 {
		t.Errorf("after the partition healed: %v", total)
	}
}
