package linux

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/linux/host"
	"github.com/drlbrouter/drlbrouter/internal/protocol/bfd"
	"github.com/drlbrouter/drlbrouter/plane"
)

const insideVariable = "DRLBROUTER_TEST_INSIDE"

// inUserNamespace runs the test again in a user and a network namespace of its
// own, since a plane opens sockets from any thread. It returns true in that run.
func inUserNamespace(t *testing.T) bool {
	if os.Getenv(insideVariable) != "" {
		return true
	}
	t.Parallel()
	if _, err := exec.LookPath("ip"); err != nil {
		t.Skip("needs iproute2")
	}
	if err := syscall.Access("/dev/net/tun", syscall.O_RDWR); err != nil {
		t.Skipf("needs /dev/net/tun: %v", err)
	}
	inside := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	inside.Env = append(os.Environ(), insideVariable+"=1")
	inside.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := inside.CombinedOutput()
	if _, failed := errors.AsType[*exec.ExitError](err); failed {
		t.Errorf("%s", output)
	} else if err != nil {
		t.Skipf("needs a user namespace: %v", err)
	}
	return false
}

// rig is a plane, and the sink that records what it says.
type rig struct {
	*testing.T
	*Plane
	received chan plane.Packet

	mutex  sync.Mutex
	host   plane.Host
	routes map[netip.Addr]plane.Route
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, received: make(chan plane.Packet, 100), routes: map[netip.Addr]plane.Route{}}
	var err error
	if r.Plane, err = New(r, Options{}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) Signal(plane.Signal) bool         { return true }
func (r *rig) Register(plane.Flow, []byte) bool { return true }

func (r *rig) Receive(p plane.Packet) bool {
	if p.Protocol == plane.PIM || p.Protocol == plane.UDP {
		r.received <- p
	}
	return true
}

func (r *rig) Host(host plane.Host) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.host = host
}

func (r *rig) Routes(change plane.RouteChange) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	for _, answer := range change.Answers {
		r.routes[answer.Address] = answer.Route
	}
}

func (r *rig) ip(commands ...string) string {
	r.Helper()
	batch := exec.Command("ip", "-batch", "-")
	batch.Stdin = strings.NewReader(strings.Join(commands, "\n"))
	output, err := batch.CombinedOutput()
	if err != nil {
		r.Fatalf("%v: %s", err, output)
	}
	return string(output)
}

func (r *rig) await(want string, describe func() string) {
	r.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(2 * time.Millisecond) {
		r.mutex.Lock()
		got := describe()
		r.mutex.Unlock()
		if got == want {
			return
		} else if time.Now().After(deadline) {
			r.Fatalf("got %q, want %q", got, want)
		}
	}
}

func (r *rig) awaitLinks(want string) {
	r.Helper()
	r.await(want, func() string {
		var links []string
		for _, l := range r.host.Links {
			links = append(links, strings.TrimSpace(fmt.Sprint(l.Name, " ", l.Port, " ", l.Up, " ", l.Waiting)))
		}
		return strings.Join(links, "; ")
	})
}

func addressIn(prefix string) netip.Addr {
	return netip.MustParsePrefix(prefix).Addr().Next().Next().Next()
}

func (r *rig) awaitRoute(prefix, want string) {
	r.Helper()
	r.await(want, func() string { return fmt.Sprint(r.routes[addressIn(prefix)].NextHops) })
}

func (r *rig) wantReceived(want plane.Packet) {
	r.Helper()
	select {
	case got := <-r.received:
		if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{})); diff != "" {
			r.Error(diff)
		}
	case <-time.After(20 * time.Second):
		r.Fatalf("nothing came from %s to %s", want.Source, want.Destination)
	}
}

// The router's own station is the kernel's neighbour, so each packet tries one's
// sending and the other's receiving. The payloads have no valid PIM checksum.
func TestUnicastBetweenKernelAndStation(t *testing.T) {
	if !inUserNamespace(t) {
		return
	}
	r := newRig(t)
	r.ip("link add name wire up type veth peer name far", "link add name switch up type bridge mcast_snooping 0",
		"link set dev far master switch up", "address add 192.0.2.1/24 dev wire",
		"address add 2001:db8::1/64 dev wire nodad", "address add fe80::1/64 dev wire nodad")
	for _, name := range []string{"switch", "far"} { // the kernel answers only on wire
		r.ip("link set dev " + name + " arp off")
	}
	own := []netip.Prefix{netip.MustParsePrefix("192.0.2.2/24"), netip.MustParsePrefix("2001:db8::2/64"), netip.MustParsePrefix("fe80::2/64")}
	r.Configure([]plane.Interface{
		{Port: 1, Name: "wire", Driver: plane.DriverAuto, BFD: true},
		{Port: 2, Name: "tap", Driver: plane.DriverTAP, Addresses: own},
	})
	r.awaitLinks("wire 1 true; tap 2 true")
	r.ip("link set dev tap master switch")
	r.await("2", func() string { return fmt.Sprint(strings.Count(r.ip("link show master switch"), "LOWER_UP")) })

	for _, prefix := range own {
		ends := []netip.Addr{1: prefix.Addr().Prev(), 2: prefix.Addr()}
		for from, to := range map[plane.Port]plane.Port{1: 2, 2: 1} {
			register := plane.Packet{
				Protocol: plane.PIM, TTL: 17, Routed: !prefix.Addr().IsLinkLocalUnicast(), Payload: bytes.Repeat([]byte("register"), 400),
			}
			probe := plane.Packet{Protocol: plane.UDP, TTL: 255, SourcePort: 49999, DestinationPort: bfd.Port, Payload: []byte("BFD")}
			for _, p := range []plane.Packet{register, probe} {
				p.Port, p.Source, p.Destination, p.TrafficClass = from, ends[from], ends[to], 0xb8
				r.Send(p)
				p.Port, p.Routed = to, false
				r.wantReceived(p)
			}
		}
	}
}

func TestPIMArrivesOnceAndByAnyLink(t *testing.T) {
	if !inUserNamespace(t) {
		return
	}
	r := newRig(t)
	tunnels := map[plane.Port]*dataplane.Tap{}
	for port, name := range []string{"unused", "used"} {
		tunnel, err := dataplane.OpenTUN(name, 1)
		if err != nil {
			t.Fatal(err)
		}
		tunnels[plane.Port(port)] = tunnel
	}
	r.ip("address add 192.0.2.1/24 dev used", "address add 2001:db8::1/64 dev used", "address add fe80::1/64 dev used",
		"route add default dev unused")
	r.Configure([]plane.Interface{{Port: 1, Name: "used", Driver: plane.DriverAuto}})
	r.awaitLinks("used 1 true")
	for _, addresses := range [][3]string{{"198.51.100.9", "192.0.2.1", "224.0.0.13"}, {"2001:db8:9::9", "2001:db8::1", "ff02::d"}} {
		group := netip.MustParseAddr(addresses[2])
		used, _ := net.InterfaceByName("used")
		member, err := net.ListenMulticastUDP("udp", used, &net.UDPAddr{IP: group.AsSlice()}) // so the kernel takes it too
		if err != nil {
			t.Fatal(err)
		}
		for port, to := range slices.Backward(addresses[1:]) {
			p := plane.Packet{
				Port: plane.Port(port), Source: netip.MustParseAddr(addresses[0]), Destination: netip.MustParseAddr(to),
				Protocol: plane.PIM, TTL: 1, Payload: []byte("message!"),
			}
			tunnels[p.Port].Send([]dataplane.Frame{{Data: frame.AppendPacket(nil, p)}})
			r.wantReceived(p)
		}
		member.Close()
	}
}

func TestRoutesFollowThePorts(t *testing.T) {
	if !inUserNamespace(t) {
		return
	}
	r := newRig(t)
	const remote, connected = "203.0.113.0/24", "192.0.2.0/24"
	r.ip("link add name wire up type veth peer name far", "link set dev far up",
		"address add 192.0.2.1/24 dev wire", "route add "+remote+" via 192.0.2.9")
	r.Configure(nil)
	r.WatchRoutes([]netip.Addr{addressIn(remote), addressIn(connected)}, nil)
	r.awaitRoute(remote, "[{0 192.0.2.9}]")

	wire := plane.Interface{Port: 3, Name: "wire", Driver: plane.DriverAFPacket, Track: []string{"far", "absent", "wire"}}
	tun := plane.Interface{Port: 1, Name: "tun", Driver: plane.DriverTUN, Addresses: []netip.Prefix{netip.MustParsePrefix("192.0.2.2/24")}}
	r.Configure([]plane.Interface{wire, tun})
	r.awaitLinks("wire 3 true; tun 1 true; far 0 true; absent 0 false no link has this name")
	r.awaitRoute(remote, "[{3 192.0.2.9}]")
	r.awaitRoute(connected, "[{1 invalid IP}]")
	for name, want := range map[string]string{"wire": "allmulti 1", "far": "allmulti 0"} { // a tracked link is not touched
		if got, _ := exec.Command("ip", "-d", "link", "show", "dev", name).Output(); !bytes.Contains(got, []byte(want)) {
			t.Errorf("want %s in %s", want, got)
		}
	}

	// The host's own end of a TUN is another node, and its routes there lead to the router.
	r.ip("address add 198.51.100.1/24 dev tun", "address add 198.18.0.1/32 dev lo", "route replace "+remote+" dev tun")
	r.awaitRoute(remote, "[]")
	r.await("[192.0.2.1 192.0.2.2 198.18.0.1]", func() string {
		return fmt.Sprint(slices.DeleteFunc(slices.Clone(r.host.Local), netip.Addr.Is6))
	})

	r.Configure([]plane.Interface{wire})
	r.awaitRoute(connected, "[{3 invalid IP}]")
}

func TestNameOfAnotherLinkIsNotTakenForATAP(t *testing.T) {
	if !inUserNamespace(t) {
		return
	}
	r := newRig(t)
	r.ip("link add name wire type veth")
	other, err := dataplane.OpenTAP("busy", 1)
	if err != nil {
		t.Fatal(err)
	}
	r.await("true", func() string {
		return fmt.Sprint(slices.ContainsFunc(r.monitor.Links(), func(l host.Link) bool { return l.Running }))
	})
	r.Configure([]plane.Interface{{Port: 1, Name: "wire", Driver: plane.DriverTAP}, {Port: 2, Name: "busy", Driver: plane.DriverTAP}})
	const wrongKind = "wire 1 false cannot open the device: a link of another kind is named wire; "
	r.awaitLinks(wrongKind + "busy 2 false a link of this name is already in use")
	other.Close()
	r.awaitLinks(wrongKind + "busy 2 true")
}
