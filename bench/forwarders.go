package main

import (
	"fmt"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/plane"
)

// forwarder is something that can copy a fanout's flows to its outputs.
type forwarder struct {
	name  string
	start func(f *fanout)
	// bare keeps Linux's addresses off its links.
	bare, needsVPP bool
}

func allForwarders() []forwarder {
	oneThread := fmt.Sprintf("cpu { main-core %d }", forwarderCore)
	return []forwarder{
		{name: "bridge", start: startBridge, bare: true},
		staticVPP("vpp-af_packet", vpplab.Options{Driver: plane.DriverAFPacket, Startup: oneThread, NoOffload: true}),
		staticVPP("vpp-af_xdp", vpplab.Options{Driver: plane.DriverAFXDP, Startup: oneThread}),
		routerOn(plane.DriverAFPacket), routerOn(plane.DriverAFXDP), routerOn(plane.DriverAuto),
	}
}

// startBridge floods, which the kernel does on the sender's core.
func startBridge(f *fanout) {
	ns, snooping := f.Namespace(f.node), false
	for _, family := range []string{"iptables", "ip6tables"} {
		_ = ns.Sysctl("bridge/bridge-nf-call-"+family, "0") // absent unless the module is loaded
	}
	f.Must(ns.Sysctl("ipv6/conf/default/disable_ipv6", "1"))
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = "br0"
	f.Must(ns.LinkAdd(bridge))
	for _, i := range f.node.Interfaces {
		f.Must(ns.LinkSetMaster(f.Link(i), bridge))
	}
	f.Must(ns.LinkSetUp(bridge))
}

func staticVPP(name string, options vpplab.Options) forwarder {
	return forwarder{name: name, bare: true, needsVPP: true, start: func(f *fanout) {
		var commands []string
		for _, flow := range f.routed {
			add := fmt.Sprintf("ip mroute add %s %s via ", flow.Source, flow.Group)
			commands = append(commands, add+"host-in Accept")
			for _, i := range f.outputInterfaces() {
				commands = append(commands, add+vpplab.Name(i)+" Forward")
			}
		}
		v := vpplab.Start(f.Lab, f.node, options)
		v.Exec(commands...)
		f.process = v.Process
	}}
}

func routerOn(driver plane.Driver) forwarder {
	return forwarder{name: string(driver), start: func(f *fanout) {
		f.Topology.SetInterfaces("driver = %q", driver)
		f.startRouter(forwarderCore)
	}}
}

// startRouter starts the real router, with the flows as static groups.
func (f *fanout) startRouter(core int) {
	groups := make([]string, len(f.routed))
	for n, flow := range f.routed {
		groups[n] = fmt.Sprintf("{source = %q, group = %q}", flow.Source, flow.Group)
	}
	for _, i := range f.outputInterfaces() {
		// With no Hellos or queries, the receiver counts nothing but data.
		i.Set("passive = true\nquerier = false\nstatic_groups = [%s]", strings.Join(groups, ","))
	}
	f.process = f.Start(f.node, "taskset", "-c", fmt.Sprint(core)).Process
}
