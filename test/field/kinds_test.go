package field

import (
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// linkKinds put another kind of link in the place of both of a router's cables.
var linkKinds = map[string]func(n *network, i *topology.Interface){
	"macvlan": func(n *network, i *topology.Interface) {
		n.ip(i.Node, "link add name %s link %s address %s type macvlan mode bridge", i.Name, n.moveAside(i), net.HardwareAddr(i.MAC[:]))
		n.raise(i)
	},
	"multiqueue": func(n *network, i *topology.Interface) { n.replaceWithQueues(i, 4) },
	"bridge": func(n *network, i *topology.Interface) {
		wire := n.moveAside(i)
		n.ip(i.Node, "link add name %s address %s type bridge mcast_snooping 1", i.Name, net.HardwareAddr(i.MAC[:]))
		n.ip(i.Node, "link set dev %s master %s", wire, i.Name)
		n.raise(i)
	},
	"point-to-point": func(n *network, i *topology.Interface) {
		n.Delete(i)
		near, far := n.tunnelEnd(i.Node, i.Name), n.tunnelEnd(i.Node, "peer")
		go relay(near, far)
		go relay(far, near)
		n.moveToHost(i, "peer")
	},
}

func (n *network) replaceWithQueues(i *topology.Interface, count int) {
	n.Delete(i)
	queues := fmt.Sprintf("numrxqueues %d numtxqueues %[1]d", count)
	n.ip(i.Node, "link add name %s %s type veth peer name peer %[2]s", i.Name, queues)
	n.moveToHost(i, "peer")
}

func (n *network) moveLink(from *topology.Node, name string, to *topology.Node) {
	link, err := n.Namespace(from).LinkByName(name)
	n.Must(err)
	n.Must(n.Namespace(from).LinkSetNsFd(link, int(n.Namespace(to).FD)))
}

func (n *network) moveToHost(i *topology.Interface, name string) {
	host := hostAt(i)
	n.moveLink(i.Node, name, host.Node)
	n.ip(host.Node, "link set dev %s name %s", name, host.Name)
	n.raise(host)
	n.raise(i)
}

// tunnelEnd stands for GRE, WireGuard or PPP: to the router it is a link without
// an Ethernet header. As tunnels do, it passes on buffers that hold many datagrams.
func (n *network) tunnelEnd(node *topology.Node, name string) (end *os.File) {
	needTUN(n.T)
	request, err := unix.NewIfreq(name)
	n.Must(err)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	n.Do(node, func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		_ = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_USO4|unix.TUN_F_USO6) // from Linux 6.2
		end = os.NewFile(uintptr(fd), name)
		return err
	})
	n.Cleanup(func() { end.Close() })
	return end
}

func relay(from io.Reader, to io.Writer) {
	for packet := make([]byte, 1<<16); ; {
		length, err := from.Read(packet)
		if err != nil {
			return
		}
		_, _ = to.Write(packet[:length]) // a link that is down loses it
	}
}

// linkSettings describes what a router might change on its links.
func (n *network) linkSettings(router *topology.Node) (settings string) {
	links, err := n.Namespace(router).LinkList()
	n.Must(err)
	for _, link := range links {
		a := link.Attrs()
		settings += fmt.Sprintln(a.Name, a.Flags, a.MTU, a.Promisc, a.Allmulti, a.Xdp != nil && a.Xdp.Attached)
	}
	for line := range strings.Lines(n.ip(router, "-6 maddress")) {
		if !strings.Contains(line, "ff02::1:ff") { // the kernel joins these in its own time
			settings += line
		}
	}
	return settings
}

func TestKindsOfLink(t *testing.T) {
	t.Parallel()
	for kind, replace := range linkKinds {
		t.Run(kind, func(t *testing.T) {
			eachDriver(t, kernelDrivers, func(n *network) {
				r1, flows := n.oneRouter(), n.ssm(8)
				n.build()
				for _, i := range r1.Interfaces {
					replace(n, i)
				}
				for _, i := range r1.Interfaces {
					n.Until(i.Name+" to run", func() bool { return n.Link(i).Attrs().Flags&net.FlagRunning != 0 })
				}
				before := n.linkSettings(r1)
				n.start()
				listener := n.stream(flows)
				listener.Reset()
				n.wantClean(listener, flows)
				n.wantSegmentsApart()
				n.Router(r1).Stop()
				n.Wait("the links to be as they were:\n"+before, func() error {
					if after := n.linkSettings(r1); after != before {
						return fmt.Errorf("they are\n%s", after)
					}
					return nil
				})
			})
		})
	}
}
