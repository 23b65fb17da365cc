package vpp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"git.fd.io/govpp.git/binapi/fib_types"
	"git.fd.io/govpp.git/binapi/mfib_types"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	up0 plane.Port = iota + 1
	lan0
	lan1
)

var (
	indexOf    = map[plane.Port]uint32{up0: 1, lan0: 12, lan1: 23}
	configured = []plane.Interface{{Port: up0, Name: "up0"}, {Port: lan0, Name: "lan0"}, {Port: lan1, Name: "lan1"}}

	flow4 = plane.Flow{Source: netip.MustParseAddr("198.51.100.7"), Group: netip.MustParseAddr("239.1.1.1")}
	flow6 = plane.Flow{Source: netip.MustParseAddr("2001:db8:1::7"), Group: netip.MustParseAddr("ff1e::1")}
)

func ports(list ...plane.Port) []plane.Port { return list }
func anySource(flow plane.Flow) plane.Flow  { return plane.Flow{Group: flow.Group} }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const patience = 30 * time.Second

// eventually waits until got, as printed, is want.
func eventually[T any](t testing.TB, what string, want T, got func() T) {
	t.Helper()
	for deadline := time.Now().Add(patience); fmt.Sprint(got()) != fmt.Sprint(want); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s: got %v, want %v", what, got(), want)
		}
	}
}

// recorder is a sink that keeps what it is told.
type recorder struct {
	mu sync.Mutex
	recording
}

type recording struct {
	host    plane.Host
	routes  map[netip.Prefix]plane.Route
	answers map[netip.Addr]plane.Route
	// answerCount includes those that were replaced.
	answerCount int
	packets     []plane.Packet
	signals     []plane.Signal
	registers   [][]byte
}

func (r *recorder) note(f func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
	return true
}

func (r *recorder) Host(host plane.Host) { r.note(func() { r.host = host }) }

func (r *recorder) Routes(change plane.RouteChange) {
	r.note(func() {
		r.routes = maps.Collect(maps.All(r.routes))
		r.answers, r.answerCount = maps.Collect(maps.All(r.answers)), r.answerCount+len(change.Answers)
		for _, answer := range change.Answers {
			r.answers[answer.Address] = answer.Route
		}
		for _, prefix := range change.Remove {
			delete(r.routes, prefix)
		}
		for _, route := range change.Set {
			r.routes[route.Prefix] = route
		}
	})
}

func (r *recorder) Receive(p plane.Packet) bool {
	return r.note(func() { r.packets = append(r.packets, p) })
}

func (r *recorder) Signal(s plane.Signal) bool {
	return r.note(func() { r.signals = append(r.signals, s) })
}

func (r *recorder) Register(_ plane.Flow, packet []byte) bool {
	return r.note(func() { r.registers = append(r.registers, packet) })
}

func (r *recorder) seen() (copied recording) {
	r.note(func() { copied = r.recording })
	return copied
}

// rig is a plane on a fake VPP.
type rig struct {
	*Plane
	t    *testing.T
	vpp  *fakeVPP
	sink *recorder
}

func newVPP(t *testing.T) *fakeVPP {
	t.Parallel()
	v := newFakeVPP(t)
	v.addLink(indexOf[up0], "up0", "198.51.100.1/24", "2001:db8:1::1/64", "fe80::1/64")
	v.addLink(indexOf[lan0], "lan0", "203.0.113.1/24", "fe80::2/64")
	v.addLink(indexOf[lan1], "lan1", "192.0.2.1/24")
	v.addLink(4, "other", "198.18.0.1/24")
	return v
}

// newRig makes a plane, launch also configures it, and start also waits for its links.
func newRig(t *testing.T, v *fakeVPP, options Options) *rig {
	t.Helper()
	r := &rig{t: t, vpp: v, sink: &recorder{}}
	options.APISocket = filepath.Join(v.dir, "api.sock")
	options.RelearnTime = cmp.Or(options.RelearnTime, time.Hour)
	var err error
	r.Plane, err = newPlane(r.sink, options, v.dialer())
	must(t, err)
	t.Cleanup(func() {
		if r.stopping.Err() == nil { // or else the test has judged the result
			must(t, r.Close())
		}
	})
	return r
}

func launch(t *testing.T, v *fakeVPP, options Options) *rig {
	t.Helper()
	r := newRig(t, v, options)
	r.Configure(configured)
	return r
}

func start(t *testing.T, v *fakeVPP, options Options) *rig {
	t.Helper()
	r := launch(t, v, options)
	r.awaitWaiting(up0, "")
	return r
}

// crash ends the plane without a word to VPP.
func (r *rig) crash() {
	r.vpp.disconnect()
	must(r.t, r.Close())
	r.vpp.with(func() { r.vpp.absent = false })
}

func (r *rig) link(port plane.Port) plane.Link {
	for _, l := range r.sink.seen().host.Links {
		if l.Port == port {
			return l
		}
	}
	return plane.Link{Waiting: "not reported"}
}

// awaitWaiting waits for a link to be down for that reason, or up if it is empty.
func (r *rig) awaitWaiting(port plane.Port, reason string) {
	r.t.Helper()
	eventually(r.t, "the link's state", fmt.Sprint(reason == "", " ", reason), func() string {
		l := r.link(port)
		return fmt.Sprint(l.Up, " ", l.Waiting)
	})
}

func (r *rig) install(entries ...plane.Entry) { r.Update(entries, nil) }

// settle waits until VPP has every change so far.
func (r *rig) settle() { r.table.await(r.table.mark(), time.Now().Add(patience)) }

func placeInVPP(flow plane.Flow) entryKey { return (&objectIDs{ownTable: 8775}).keyOf(flow) }

// describe gives an entry's paths by what they do in VPP, whoever's they are.
func (v *fakeVPP) describe(at entryKey) string {
	var words []string
	v.with(func() {
		for _, p := range cmp.Or(v.entries[at], &fakeEntry{}).paths {
			words = append(words, v.describePath(p)...)
		}
	})
	slices.Sort(words)
	return strings.Join(words, " ")
}

func (v *fakeVPP) describePath(p mfib_types.MfibPath) (words []string) {
	target := fmt.Sprint(p.Path.SwIfIndex)
	switch l := v.links[p.Path.SwIfIndex]; {
	case l != nil:
		target = l.details.InterfaceName
	case p.Path.Type == fib_types.FIB_API_PATH_TYPE_UDP_ENCAP:
		target = []string{"nowhere", "new-mirror", "register-mirror"}[1+slices.Index(mirrorAddresses[:], decodeAddress(v.encaps[p.Path.Nh.ObjID].DstIP))]
	case p.Path.Type == fib_types.FIB_API_PATH_TYPE_LOCAL:
		target = "local"
	case p.Path.RpfID != 0:
		target = fmt.Sprint("mtable", p.Path.TableID)
	}
	for flag, word := range map[mfib_types.MfibItfFlags]string{
		mfib_types.MFIB_API_ITF_FLAG_ACCEPT: "in:", mfib_types.MFIB_API_ITF_FLAG_FORWARD: "out:", mfib_types.MFIB_API_ITF_FLAG_NEGATE_SIGNAL: "signal:",
	} {
		if p.ItfFlags&flag != 0 {
			words = append(words, word+target)
		}
	}
	return words
}

func (r *rig) awaitEntry(flow plane.Flow, want string) {
	r.t.Helper()
	eventually(r.t, flow.String(), want, func() string { return r.vpp.describe(placeInVPP(flow)) })
}

// punt sends the router an IP packet as VPP does, after what is left of an Ethernet header.
func (r *rig) punt(index uint32, header, ip []byte) {
	r.t.Helper()
	_, err := r.vpp.punt.WriteTo(slices.Concat(descriptor(index, 0), header, ip), &net.UnixAddr{Name: r.options.PuntSocket, Net: "unixgram"})
	must(r.t, err)
}

func (r *rig) copyThrough(t mirror, port plane.Port, ip []byte) {
	r.t.Helper()
	r.punt(indexOf[port], make([]byte, frame.EthernetLen), frame.AppendPacket(nil, plane.Packet{
		Source: mirrorSource, Destination: mirrorAddresses[t], Protocol: plane.UDP, TTL: 255, SourcePort: mirrorPort, DestinationPort: mirrorPort, Payload: ip,
	}))
}

// injected is a packet that the router put into VPP.
type injected struct {
	index  uint32
	action action
	data   []byte
}

func (r *rig) nextInjected() injected {
	r.t.Helper()
	must(r.t, r.vpp.punt.SetReadDeadline(time.Now().Add(patience)))
	buffer := make([]byte, 4096)
	n, err := r.vpp.punt.Read(buffer)
	must(r.t, err)
	return injected{binary.NativeEndian.Uint32(buffer), action(binary.NativeEndian.Uint32(buffer[4:])), buffer[descriptorSize:n]}
}

func datagram(flow plane.Flow, ttl uint8, payload string) []byte {
	return frame.AppendPacket(nil, plane.Packet{
		Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: ttl, SourcePort: 1, DestinationPort: 2, Payload: []byte(payload),
	})
}
