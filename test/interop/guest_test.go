package interop

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestMain(m *testing.M) { lab.MainOfLongTests(m) }

const (
	// guestKernel is User-Mode Linux. It has the multicast routing that FRR and pimd need, for IPv4.
	guestKernel = "/usr/bin/linux.uml"
	// A guest boots and starts its daemons slowly on a busy machine.
	guestPatience = 150 * time.Second
)

func require(t *testing.T, path, debianPackage string) {
	t.Helper()
	if _, err := os.Stat(path); err != nil {
		t.Skipf("%s is missing: it comes from Debian's %s package", path, debianPackage)
	}
}

// newGuestLab leaves the guests' nodes bare.
func newGuestLab(t *testing.T, network *topology.Topology, guests ...topology.Part) *lab.Lab {
	t.Helper()
	require(t, guestKernel, "user-mode-linux")
	l := lab.New(t, network, guests...)
	l.Patience = guestPatience
	return l
}

// bootGuest boots a guest with the node's links, addresses and routes, on the
// host's files, and runs a shell script in it.
func bootGuest(l *lab.Lab, node *topology.Node, script string) *lab.Process {
	l.T.Helper()
	directory := filepath.Join(l.Dir, node.Name+"-guest")
	l.Must(os.Mkdir(directory, 0o755))
	initPath := filepath.Join(directory, "init")
	l.Must(os.WriteFile(initPath, []byte(guestSetup(l, node)+script+"\necho guest is routing\nwhile :; do sleep 3600; done\n"), 0o755))

	arguments := []string{
		"mem=192M", "rootfstype=hostfs", "rootflags=/", "ro", "quiet", "init=" + initPath,
		"uml_dir=" + directory, "umid=guest", "con=null", "con0=null,fd:1",
	}
	for index, i := range node.Interfaces {
		arguments = append(arguments, fmt.Sprintf("eth%d=tuntap,%s,%s", index, bridgeToTAP(l, i, index), net.HardwareAddr(i.MAC[:])))
	}
	command := exec.Command(guestKernel, arguments...)
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Setsid: true}
	return l.Spawn(node, command)
}

// bridgeToTAP joins a node's veth to a new TAP, and leaves its MAC to the guest.
func bridgeToTAP(l *lab.Lab, i *topology.Interface, index int) string {
	ns, veth := l.Namespace(i.Node), l.Link(i)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprintf("bridge%d", index)}, MulticastSnooping: new(false)}
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprintf("tap%d", index)}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI}
	otherMAC := i.MAC
	otherMAC[0] ^= 0x04
	l.Must(ns.LinkSetHardwareAddr(veth, otherMAC[:]))
	l.Must(ns.LinkAdd(bridge))
	l.Do(i.Node, func() error { return netlink.LinkAdd(tap) })
	for _, port := range []netlink.Link{veth, tap} {
		l.Must(ns.LinkSetMaster(port, bridge))
		l.Must(ns.LinkSetUp(port))
	}
	l.Must(ns.LinkSetUp(bridge))
	return tap.Name
}

func guestSetup(l *lab.Lab, node *topology.Node) string {
	var script strings.Builder
	script.WriteString(`#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/tmp
echo 1 >/proc/sys/net/ipv4/ip_forward
ip -batch - <<END
link set lo up
`)
	fmt.Fprintf(&script, "address add %s/32 dev lo\n", node.Address(plane.IPv4))
	for index, i := range node.Interfaces {
		fmt.Fprintf(&script, "link set eth%d name %s\nlink set %[2]s up\naddress add %s dev %[2]s\n", index, i.Name, i.Prefix[plane.IPv4])
	}
	for _, route := range l.Topology.Routes(node) {
		if route.Prefix.Addr().Is4() && !route.Connected() {
			fmt.Fprintf(&script, "route add %s via %s metric %d\n", route.Prefix, route.NextHops[0].Gateway, route.Metric)
		}
	}
	script.WriteString("END\n")
	return script.String()
}
