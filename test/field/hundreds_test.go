package field

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The kernel answers MLD queries for all namespaces from one queue of work, which so
// many links put seconds behind on a busy machine. Short timers would then let this
// test's listeners expire, and those of any test beside it.
func TestHundredsOfInterfacesAndGroups(t *testing.T) {
	eachDriverAlone(t, allDrivers, func(n *network) {
		r1, flows := n.oneRouter(), n.ssm(150)
		n.defaultTimers = true
		ends := n.startWithLinks(r1, 200)
		listener := n.Listen(n.listener, flows...)
		n.Send(flows, lab.Traffic{Rate: 2})
		listener.Await(flows)

		// One datagram of each family then goes to every link.
		for _, flow := range []plane.Flow{flows[0], flows[150]} {
			receiver := n.receiver(ends[0].Node, flow)
			for _, i := range ends {
				n.joinOn(i, flow)
			}
			n.awaitOutputs(r1, flow, ends)
			n.sender(flow).send(payload(1))
			receiver.want(slices.Repeat([][]byte{payload(1)}, len(ends))...)
		}
	})
}

// startWithLinks runs a router with so many more links, and returns their other
// ends. Those of TAPs and TUNs stay on its host, since moving each takes long.
func (n *network) startWithLinks(router *topology.Node, count int) []*topology.Interface {
	others := n.plan.Host("others")
	plan := func() {
		for i := range count {
			n.plan.Link(fmt.Sprint("out", i), router, others)
		}
	}
	if !n.isStation(router.Interfaces[0]) {
		plan()
		n.start()
		return others.Interfaces
	}
	n.start()
	plan()
	n.configure()
	n.Router(router).Reload()
	last := router.Interfaces[len(router.Interfaces)-1]
	n.awaitInterface(last, "to be made", func(s status.Interface) bool { return s.Up })
	for _, end := range others.Interfaces {
		end.Node = router
		for _, prefix := range end.Addresses() {
			n.AddAddress(router, end.Name, prefix)
		}
	}
	return others.Interfaces
}

// joinOn joins a source-specific flow on any interface of a host.
func (n *network) joinOn(i *topology.Interface, flow plane.Flow) {
	link, group, source := &net.Interface{Index: n.Link(i).Attrs().Index}, &net.IPAddr{IP: flow.Group.AsSlice()}, &net.IPAddr{IP: flow.Source.AsSlice()}
	if flow.Group.Is4() {
		n.Must(ipv4.NewPacketConn(n.open(i.Node, "udp4", ":0").conn).JoinSourceSpecificGroup(link, group, source))
	} else {
		n.Must(ipv6.NewPacketConn(n.open(i.Node, "udp6", ":0").conn).JoinSourceSpecificGroup(link, group, source))
	}
}

// awaitOutputs waits until a flow is forwarded to each of the ends. If it is not,
// it describes the link at fault.
func (n *network) awaitOutputs(router *topology.Node, flow plane.Flow, ends []*topology.Interface) {
	n.Helper()
	var missing *topology.Interface
	defer func() {
		if missing != nil {
			n.describe(router, missing)
		}
	}()
	n.Wait("every link to be an output", func() error {
		outputs := n.routes(router)[flow].Outputs
		for _, missing = range ends {
			if !slices.ContainsFunc(outputs, func(o status.Output) bool { return o.Interface == missing.Name && o.Forwarding }) {
				return fmt.Errorf("%s has %d, and not %s", flow, len(outputs), missing.Name)
			}
		}
		missing = nil
		return nil
	})
}

// describe notes what the router and both kernels know of a link.
func (n *network) describe(router *topology.Node, end *topology.Interface) {
	interfaces, _ := n.client(router).Interfaces(n.Context())
	counters, _ := n.client(router).Counters(n.Context())
	n.Note("the router has %+v and %+v",
		slices.DeleteFunc(interfaces, func(s status.Interface) bool { return s.Name != end.Name }),
		slices.DeleteFunc(counters, func(c status.Counters) bool { return c.Interface != end.Name }))
	const script = `ip -s address show dev $0; ip -6 route show table all dev $0; cd /proc/net; grep -w $0 igmp6 mcfilter6; grep -vw 0 dev_snmp6/$0`
	for _, node := range []*topology.Node{router, end.Node} {
		n.Note("%s has %s", node, n.Exec(node, "sh", "-c", script, end.Name))
	}
}
