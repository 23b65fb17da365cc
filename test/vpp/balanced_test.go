package vpp_test

import (
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lineup"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestDROnVPPCountsOtherRoutersFlowsAndBalancesThem(t *testing.T) {
	skipWithoutVPP(t)
	f := topology.Figure2(3)
	f.SetRP(f.Core)
	f.Shared.Set(drill.Balanced)
	dr := f.LastHops[2]
	d := &drill.Drill{Lab: lab.New(t, f.Topology, dr), Figure: f, Routers: f.LastHops}
	vpp := vpplab.New(d.Lab, dr, vpplab.Options{})
	vpp.ConfigureRouter()
	vpp.Run()
	untouched := vpp.Footprint()
	lineUps := []lineup.LineUp{d.AddLineUp(3, plane.IPv4, 0.03), d.AddLineUp(3, plane.IPv6, 0.03)}
	d.Join(d.Routers...)
	for _, channels := range lineUps {
		d.Play(channels)
	}
	d.Settle(d.Routers...)
	for _, channels := range lineUps {
		d.AwaitEven(channels, 3)
		d.AwaitLoads(dr, channels)
	}
	if total := d.Listener.Total(d.Flows); total.Lost > 0 {
		t.Errorf("rebalancing: %v", total)
	}

	// A flow that VPP is counting on the LAN is watched, and taken over, like any other.
	d.Router(d.Routers[0]).Kill()
	d.AwaitShared(d.Routers[1:]...)
	d.Router(dr).Stop()
	if left := vpp.Footprint(); left != untouched {
		t.Errorf("VPP had\n%s\nand after a clean exit has\n%s", untouched, left)
	}
}
