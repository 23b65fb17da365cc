// Package vpplab runs a real VPP as a node of a lab. The node must be bare, so
// that VPP and not Linux has its addresses and routes:
//
//	l := lab.New(t, figure.Topology, node)
//	v := vpplab.Start(l, node, vpplab.Options{})
//	v.ConfigureRouter()
//	l.StartRouters()
package vpplab

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Options vary a VPP. The zero value is one thread on AF_PACKET.
type Options struct {
	// Driver is plane.DriverAFPacket or plane.DriverAFXDP.
	Driver plane.Driver
	// Startup is added to the startup configuration, such as "cpu { main-core 1 }".
	Startup string
	// NoOffload makes AF_PACKET's rings small and fast, but passes on checksums that a sender left undone.
	NoOffload bool
	// HeapSize is as main-heap-size, by default 4G, or in a guest 1G.
	HeapSize string
	// LinuxCP names a namespace in /run/netns. linux-cp gives each interface a TAP of
	// the same name there, and VPP has only the addresses and routes that Linux is given.
	LinuxCP string
}

// VPP is a VPP process, with all its files in one directory of the lab.
type VPP struct {
	*lab.Process
	APISocket string

	lab     *lab.Lab
	node    *topology.Node
	options Options
	dir     string
}

// Available returns nil if VPP is installed, and otherwise the reason to skip.
func Available() error {
	for _, name := range []string{"vpp", "vppctl"} {
		if _, err := exec.LookPath(name); err != nil {
			return errors.New("no vpp binary: vpp and vppctl are not both in PATH")
		}
	}
	return nil
}

// Name returns an interface's name in VPP.
func Name(i *topology.Interface) string { return "host-" + i.Name }

// New prepares a VPP, and does not start it. It skips the test where there is none.
func New(l *lab.Lab, node *topology.Node, options Options) *VPP {
	l.T.Helper()
	if err := Available(); err != nil {
		l.T.Skipf("%v", err)
	}
	v := &VPP{lab: l, node: node, options: options, dir: filepath.Join(l.Dir, node.Name+"-vpp")}
	v.APISocket = v.path("api.sock")
	l.Must(os.MkdirAll(v.path("shm"), 0o755))
	return v
}

// Start is New and then Run.
func Start(l *lab.Lab, node *topology.Node, options Options) *VPP {
	l.T.Helper()
	v := New(l, node, options)
	v.Run()
	return v
}

func (v *VPP) path(name string) string { return filepath.Join(v.dir, name) }

// Ordinary pages keep VPP from reserving huge ones for the whole machine.
const startupFormat = `
unix { nodaemon nosyslog runtime-dir %[1]s cli-listen %[1]s/cli.sock }
socksvr { socket-name %[1]s/api.sock }
statseg { socket-name %[1]s/stats.sock size 256M page-size 4k }
punt { socket %[1]s/punt.sock }
memory { main-heap-size %[4]s main-heap-page-size 4k }
buffers { page-size 4k }
plugins { plugin default { disable } plugin %[2]s_plugin.so { enable } }
%[3]s
`

const linuxCPFormat = `plugins { plugin tap_plugin.so { enable } plugin linux_cp_plugin.so { enable } plugin linux_nl_plugin.so { enable } }
linux-cp { default netns %s }
`

func (v *VPP) startup() string {
	heap := "4G"
	if guest.Inside() { // VPP crashes on a heap larger than the memory
		heap = "1G"
	}
	text := fmt.Sprintf(startupFormat, v.dir, cmp.Or(v.options.Driver, plane.DriverAFPacket), v.options.Startup, cmp.Or(v.options.HeapSize, heap))
	if v.options.LinuxCP != "" {
		text += fmt.Sprintf(linuxCPFormat, v.options.LinuxCP)
	}
	return text
}

// Run starts or restarts VPP, with the node's interfaces, addresses and routes.
func (v *VPP) Run() {
	v.lab.T.Helper()
	v.lab.Must(os.WriteFile(v.path("startup.conf"), []byte(v.startup()), 0o644))
	// On an overloaded machine, VPP has been seen to hang before it opens its sockets.
	for tries := 1; !v.launch(); tries++ {
		if v.Kill(); tries == 3 {
			v.lab.T.Fatalf("VPP does not start:\n%s", v.Log())
		}
	}
	v.Exec(v.nodeCommands()...)
}

func (v *VPP) nodeCommands() (commands []string) {
	for _, i := range v.node.Interfaces {
		commands = append(commands, v.InterfaceCommands(i)...)
	}
	if v.options.LinuxCP != "" {
		return commands
	}
	return slices.Concat(commands, v.loopbackCommands(), v.routeCommands())
}

// launch starts the process, and reports whether it answered in time.
func (v *VPP) launch() bool {
	// VPP has fixed names in /dev/shm, so it gets one of its own.
	cmd := exec.Command("sh", "-c", `mount --bind shm /dev/shm && exec vpp -c startup.conf`)
	cmd.Dir, cmd.SysProcAttr = v.dir, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	v.Process = v.lab.Spawn(v.node, cmd)
	for deadline := time.Now().Add(max(20*time.Second, v.lab.Patience/2)); v.Running() && time.Now().Before(deadline); v.lab.Sleep(20 * time.Millisecond) {
		if _, err := v.try("show version"); err == nil {
			return true
		}
	}
	return false
}

// InterfaceCommands create one of the node's interfaces.
func (v *VPP) InterfaceCommands(i *topology.Interface) []string {
	name, mac := Name(i), net.HardwareAddr(i.MAC[:])
	commands := []string{fmt.Sprintf("create host-interface v2 name %s hw-addr %s", i.Name, mac)}
	if v.options.NoOffload {
		commands[0] += " cksum-gso-disable"
	}
	if v.options.Driver == plane.DriverAFXDP {
		commands = []string{
			fmt.Sprintf("create interface af_xdp host-if %s name %s", i.Name, name),
			fmt.Sprintf("set interface mac address %s %s", name, mac),
		}
	}
	commands = append(commands,
		fmt.Sprintf("set interface mtu packet %d %s", cmp.Or(i.Link.MTU, 1500), name),
		fmt.Sprintf("set interface state %s up", name))
	if v.options.LinuxCP != "" {
		return append(commands, fmt.Sprintf("lcp create %s host-if %s", name, i.Name))
	}
	for _, prefix := range i.Addresses() {
		if prefix.Addr().IsLinkLocalUnicast() {
			commands = append(commands, fmt.Sprintf("set interface ip address %s %s/128", name, prefix.Addr()),
				fmt.Sprintf("ip6 nd %s ra-suppress", name))
		} else {
			commands = append(commands, fmt.Sprintf("set interface ip address %s %s", name, prefix))
		}
	}
	return commands
}

func (v *VPP) loopbackCommands() []string {
	commands := []string{"create loopback interface", "set interface state loop0 up"}
	for _, address := range v.node.Loopback {
		if address.IsValid() {
			commands = append(commands, fmt.Sprintf("set interface ip address loop0 %s/%d", address, address.BitLen()))
		}
	}
	return commands
}

func (v *VPP) routeCommands() (commands []string) {
	for _, route := range v.lab.Topology.Routes(v.node) {
		for _, hop := range route.NextHops {
			if hop.Gateway.IsValid() {
				commands = append(commands, fmt.Sprintf("ip route add %s via %s %s", route.Prefix, hop.Gateway, Name(hop.Interface)))
			}
		}
	}
	return commands
}

// ConfigureRouter makes the node's router drive this VPP.
func (v *VPP) ConfigureRouter() {
	v.node.Set(`vpp = {api_socket = %q}`, v.APISocket)
	for _, i := range v.node.Interfaces {
		i.Set("name = %q\ndriver = \"vpp\"", Name(i))
	}
}

// CLI runs one command, formatted as by fmt.Sprintf, and returns what VPP prints.
func (v *VPP) CLI(format string, args ...any) string {
	v.lab.T.Helper()
	output, err := v.try(fmt.Sprintf(format, args...))
	v.lab.Must(err)
	return output
}

// Exec runs many commands at once, and ends the test if one fails.
func (v *VPP) Exec(commands ...string) {
	v.lab.T.Helper()
	v.lab.Must(os.WriteFile(v.path("commands"), []byte(strings.Join(commands, "\n")+"\n"), 0o644))
	if output := v.CLI("exec %s", v.path("commands")); strings.Contains(output, "exec: ") {
		v.lab.T.Fatalf("VPP refused a command:\n%s", output)
	}
}

func (v *VPP) try(command string) (string, error) {
	output, err := exec.CommandContext(v.lab.T.Context(), "vppctl", "-s", v.path("cli.sock"), command).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("vppctl %s: %w: %s", command, err, output)
	}
	return strings.ReplaceAll(string(output), "\r", ""), err
}
