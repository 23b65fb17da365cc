package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Nodes' addresses are usable at once, and are only those of the topology.
var nodeSysctls = map[string]string{
	"ipv4/conf/all/rp_filter":                "0",
	"ipv4/conf/default/rp_filter":            "0",
	"ipv6/conf/default/accept_dad":           "0",
	"ipv6/conf/default/addr_gen_mode":        "1",
	"ipv6/conf/default/router_solicitations": "0",
}

// Switches are silent, and pass frames without judging them.
var switchSysctls = map[string]string{
	"ipv6/conf/default/disable_ipv6":  "1",
	"bridge/bridge-nf-call-iptables":  "0",
	"bridge/bridge-nf-call-ip6tables": "0",
}

func (l *Lab) build() {
	l.T.Helper()
	l.switches = l.addNamespace(switchSysctls)
	for _, node := range l.Topology.Nodes {
		l.addNode(node)
	}
	for _, link := range l.Topology.Links {
		if !link.LAN {
			l.addVeth(link.Interfaces[0])
			continue
		}
		l.addBridge(bridgeName(link), link)
		for _, i := range link.Interfaces {
			l.addVeth(i)
		}
	}
	l.Reroute()
	for _, node := range l.Topology.Nodes {
		l.AwaitAddresses(node)
	}
}

// AwaitAddresses waits until a node accepts packets for its IPv6 addresses. Even
// without duplicate detection, each gets its local route from a queue of work
// that all namespaces share.
func (l *Lab) AwaitAddresses(node *topology.Node) {
	l.T.Helper()
	ns := l.namespaces[node]
	l.Wait(node.Name+"'s addresses", func() error {
		addresses, addressErr := ns.AddrList(nil, netlink.FAMILY_V6)
		routes, routeErr := ns.RouteListFiltered(netlink.FAMILY_V6,
			&netlink.Route{Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL}, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_TYPE)
		if len(routes) < len(addresses) {
			return fmt.Errorf("%d of %d have a local route", len(routes), len(addresses))
		}
		return errors.Join(addressErr, routeErr)
	})
}

func (l *Lab) addNamespace(sysctls map[string]string) *Namespace {
	ns, err := newNamespace()
	l.Must(err)
	l.T.Cleanup(ns.close)
	for name, value := range sysctls {
		if err := ns.Sysctl(name, value); !errors.Is(err, fs.ErrNotExist) {
			l.Must(err)
		}
	}
	return ns
}

func (l *Lab) addNode(node *topology.Node) {
	ns := l.addNamespace(nodeSysctls)
	l.namespaces[node] = ns
	loopback := l.link(ns, "lo")
	l.Must(ns.LinkSetUp(loopback))
	forwarding := "0"
	if node.Router {
		forwarding = "1"
	}
	l.Must(ns.Sysctl("ipv4/ip_forward", forwarding))
	l.Must(ns.Sysctl("ipv6/conf/all/forwarding", forwarding))
	for _, address := range node.Loopback {
		if address.IsValid() {
			l.AddAddress(node, "lo", netip.PrefixFrom(address, address.BitLen()))
		}
	}
}

func (l *Lab) addBridge(name string, link *topology.Link) {
	bridge := &netlink.Bridge{LinkAttrs: linkNamed(name), MulticastSnooping: &link.Snooping}
	l.Must(l.switches.LinkAdd(bridge))
	l.Must(l.switches.LinkSetUp(bridge))
}

func bridgeName(link *topology.Link) string { return fmt.Sprint("lan", link.Number) }

// FarEnd returns the other end of an interface's veth: a switch port, or the peer on a cable.
func (l *Lab) FarEnd(i *topology.Interface) (ns *Namespace, name string) {
	if peer := cablePeer(i); peer != nil {
		return l.namespaces[peer.Node], peer.Name
	}
	return l.switches, fmt.Sprintf("port%d-%d", i.Link.Number, i.MAC[5])
}

func cablePeer(i *topology.Interface) *topology.Interface {
	switch {
	case i.Link.LAN:
		return nil
	case i.Link.Interfaces[0] == i:
		return i.Link.Interfaces[1]
	}
	return i.Link.Interfaces[0]
}

func linkNamed(name string) netlink.LinkAttrs {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	return attrs
}

func vethPair(attrs netlink.LinkAttrs, peer string) *netlink.Veth {
	veth := netlink.NewVeth(attrs)
	veth.PeerName = peer
	return veth
}

func (l *Lab) addVeth(i *topology.Interface) {
	far, farName := l.FarEnd(i)
	veth := vethPair(linkNamed(i.Name), farName)
	veth.MTU, veth.HardwareAddr, veth.PeerNamespace = i.Link.MTU, i.MAC[:], netlink.NsFd(far.FD)
	// Left to itself, the kernel gives a veth as many queues as there are cores.
	veth.NumRxQueues, veth.NumTxQueues = 1, 1
	peer := cablePeer(i)
	if peer != nil {
		veth.PeerHardwareAddr = peer.MAC[:]
	}
	if err := l.namespaces[i.Node].LinkAdd(veth); err != nil {
		l.T.Fatalf("adding %s: %v", i, err)
	}
	if peer == nil {
		l.attach(i, bridgeName(i.Link))
	}
	l.bringUp(i)
	l.plug(i)
}

// plug brings up the far end of an interface, and waits until frames can pass.
func (l *Lab) plug(i *topology.Interface) {
	far, farName := l.FarEnd(i)
	if peer := cablePeer(i); peer != nil {
		l.bringUp(peer)
	} else {
		l.Must(far.LinkSetUp(l.link(far, farName)))
	}
	l.Until("carrier on "+i.String(), func() bool {
		return l.Link(i).Attrs().OperState == netlink.OperUp && l.link(far, farName).Attrs().OperState == netlink.OperUp
	})
}

func (l *Lab) bringUp(i *topology.Interface) {
	ns := l.namespaces[i.Node]
	if i.Within(l.bare) {
		l.Must(ns.Sysctl("ipv6/conf/"+i.Name+"/disable_ipv6", "1"))
	} else {
		for _, prefix := range i.Addresses() {
			l.AddAddress(i.Node, i.Name, prefix)
		}
	}
	l.Must(ns.LinkSetUp(l.Link(i)))
}

// AddAddress gives an address to any link of a node, "lo" included.
func (l *Lab) AddAddress(node *topology.Node, name string, prefix netip.Prefix) {
	l.T.Helper()
	ns := l.namespaces[node]
	if err := ns.AddrReplace(l.link(ns, name), &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD}); err != nil {
		l.T.Fatalf("adding %s to %s/%s: %v", prefix, node, name, err)
	}
}

// Link returns an interface as netlink has it now.
func (l *Lab) Link(i *topology.Interface) netlink.Link {
	l.T.Helper()
	return l.link(l.namespaces[i.Node], i.Name)
}

func (l *Lab) link(ns *Namespace, name string) netlink.Link {
	l.T.Helper()
	link, err := ns.LinkByName(name)
	if err != nil {
		l.T.Fatalf("%s: %v", name, err)
	}
	return link
}

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}
