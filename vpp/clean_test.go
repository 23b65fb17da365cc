package vpp

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestCleanRemovesOnlyADeadRoutersState(t *testing.T) {
	v := newVPP(t)
	v.addForeign(placeInVPP(flow6), indexOf[lan0])
	r := start(t, v, Options{PuntSocket: filepath.Join(v.dir, "elsewhere.sock")})
	withBFD := slices.Clone(configured)
	withBFD[1].BFD = true
	r.awaitPolls(2, withBFD)
	r.install(serving(flow4, lan0, lan1), serving(flow6, lan0), serving(anySource(flow4), lan0))
	r.settle()
	run := func() (int, error) { return clean(r.options.APISocket, v.dialer().api("")) }

	connection := v.connection
	if _, err := run(); err == nil || !strings.Contains(err.Error(), "a router is running") {
		t.Errorf("got %v", err)
	}
	r.awaitEntry(flow4, toBothLANs)
	v.with(func() { v.connection = connection })
	r.crash()

	for _, want := range []int{3, 0} {
		if flows, err := run(); flows != want || err != nil {
			t.Errorf("%d flows, want %d: %v", flows, want, err)
		}
		if r.awaitEntry(flow6, "out:lan0"); len(v.entries) != 1 || len(v.tables)+len(v.encaps)+len(v.claims) != 0 {
			t.Errorf("VPP has %+v, want only the other client's entry", v.fakeState)
		}
	}
}

func TestRouterFollowsADeadOneWhoseSocketIsGone(t *testing.T) {
	v := newVPP(t)
	start(t, v, Options{PuntSocket: filepath.Join(v.dir, "elsewhere.sock")}).crash()
	start(t, v, Options{})
}
