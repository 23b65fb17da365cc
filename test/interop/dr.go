package interop

import (
	"fmt"
	"slices"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// frrAsDR expects no balancing and no duplicates.
func frrAsDR(t *testing.T, frr FRR, family plane.Family) {
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	ours, theirs := f.LastHops[:2], f.LastHops[2]
	l := newLab(t, frr, f.Topology, theirs)
	l.StartRouters(f.Core, ours[0], ours[1])
	ssm, asm := f.Source.SSMFlows(family, 6), f.Source.ASMFlows(family, 6)
	l.Send(slices.Concat(ssm, asm), gentle)
	running := slices.Concat(ssm[:3], asm[:3])
	listener := l.Listen(f.Listener, slices.Concat(ssm[:3], topology.AnySource(asm[:3]))...)
	listener.AwaitSteady(running, lab.SharedBy(ours...))

	// FRR 8.4 may fail to take an any-source flow that it first sees on the LAN.
	// Its former owner then carries on, so nothing is lost either way.
	frr.Start(l, theirs, Config{Family: family, RP: f.Core})
	listener.AwaitCarriers(ssm[:3], lab.SharedBy(theirs))
	listener.Await(running)
	if total := listener.Total(running); total.Lost > 0 {
		t.Errorf("as FRR took over: %v", total)
	}

	listener.Join(slices.Concat(ssm[3:], topology.AnySource(asm[3:]))...)
	expectOnce(l, listener, slices.Concat(ssm, asm[3:]), lab.SharedBy(theirs))
	listener.Await(asm[:3])
}

// frrAsNonDR expects ours to balance without FRR, and BFD to work with it.
func frrAsNonDR(t *testing.T, frr FRR, family plane.Family) {
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	theirs, ours := f.LastHops[0], f.LastHops[1:]
	ours[1].Interface("lan0").Set(`bfd = {interval = "1s", multiplier = 10}`)
	l := newLab(t, frr, f.Topology, theirs)
	l.StartRouters(f.Core, ours[0], ours[1])
	config := Config{Family: family, RP: f.Core}
	if family == plane.IPv4 { // pim6d has no command for BFD
		config.BFD = theirs.Interface("lan0")
	}
	peer := frr.Start(l, theirs, config)
	awaitNeighbor(l, family, ours[1], theirs.Interface("lan0"))
	listener, flows := watch(l, family, f.Source, f.Listener, 4)
	expectOnce(l, listener, flows, lab.SharedBy(ours...))
	if config.BFD == nil {
		return
	}

	l.Wait("BFD with bfdd", func() error {
		var sessions []status.Session
		l.Router(ours[1]).JSON(&sessions, "show", "bfd")
		for _, session := range sessions {
			if session.Peer == theirs.Interface("lan0").Address(family) && session.State == "up" {
				return nil
			}
		}
		return fmt.Errorf("the sessions are %+v", sessions)
	})
	peer.Kill()
	l.Router(ours[1]).AwaitLog("BFD failed")
}
