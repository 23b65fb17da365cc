package pim

import (
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// A busy control plane reads its news late, when the hold may have been put to another use.
func TestNewsOfAnEarlierRoundIsIgnored(t *testing.T) {
	b := newRig(t, func(b *rig) { b.lan.Cover = 20 * time.Millisecond })
	b.canHold = true
	b.hear(highPeer, hello(capable, listing(self)))
	b.listen(ssmFlow)
	b.data(ssmFlow, uplink)
	asOwner := b.table[ssmFlow].Held[0]
	b.hear(highPeer, hello(capable, listing(highPeer, self)))
	b.hear(highPeer, ssmAssert(0, 0))
	b.run(time.Second)
	roleAfterRelease := func(hold plane.Hold) Role {
		b.Signal(b.clock, plane.Signal{Flow: ssmFlow, Port: lan, Hold: plane.HoldReleased, Round: hold.Round, Released: 1})
		b.run(0)
		return b.Flow(ssmFlow).Outputs[0].Role
	}
	if role := roleAfterRelease(asOwner); role != RoleStandby {
		t.Fatalf("after the owner's old news it is %v", role)
	}
	if role := roleAfterRelease(b.table[ssmFlow].Held[0]); role != RoleStandingIn {
		t.Errorf("after the standby's news it is %v", role)
	}
}

func TestAForwarderForAJoinHoldsItsCopyBesideARouterThatIgnoresAsserts(t *testing.T) {
	b := newRig(t)
	b.canHold = true
	b.hear(highPeer, hello())
	b.hear(highPeer, joinPrune(self, ssmFlow.Group, sourceEntry, nil))
	for signals := 1; signals <= ignoredAsserts+1; signals++ {
		b.data(ssmFlow, lan)
		b.data(ssmFlow, uplink)
		if b.run(plane.SignalInterval); (len(b.table[ssmFlow].Held) > 0) != (signals > ignoredAsserts) {
			t.Fatalf("after %d of the other's packets the entry is %+v", signals, b.table[ssmFlow])
		}
	}
	b.Signal(b.clock, plane.Signal{Flow: ssmFlow, Port: lan, Hold: plane.HoldReleased, Round: b.table[ssmFlow].Held[0].Round})
	if b.run(0); !b.serves(ssmFlow) || len(b.table[ssmFlow].Held) > 0 {
		t.Errorf("after the other has stopped the entry is %+v", b.table[ssmFlow])
	}
}
