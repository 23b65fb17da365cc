package vpp

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"git.fd.io/govpp.git/adapter"
	"git.fd.io/govpp.git/binapi/fib_types"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/mfib_types"

	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	toLAN0     = "in:up0 out:lan0 signal:lan0"
	toBothLANs = "in:up0 out:lan0 out:lan1 signal:lan0 signal:lan1"
)

func serving(flow plane.Flow, outputs ...plane.Port) plane.Entry {
	return plane.Entry{Flow: flow, Input: up0, Wanted: outputs, Served: outputs}
}

func TestEntriesBecomePaths(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	for _, flow := range []plane.Flow{flow4, flow6, anySource(flow4), anySource(flow6)} {
		for _, step := range []struct {
			entry plane.Entry
			want  string
		}{
			{plane.Entry{Input: up0, Wanted: ports(lan0, lan1), Served: ports(lan0)}, toLAN0},
			{plane.Entry{Input: up0, Wanted: ports(lan0)}, "in:up0 out:nowhere"}, // a standby
			{plane.Entry{Input: up0, NextInput: lan1, Served: ports(lan0)}, "in:lan1 in:up0 out:lan0 signal:lan0 signal:lan1"},
			{plane.Entry{Input: lan0, SignalInput: true, RegisterMTU: 1400}, "in:lan0 out:register-mirror signal:lan0"},
			{plane.Entry{}, "out:nowhere"},
		} {
			step.entry.Flow = flow
			r.install(step.entry)
			r.awaitEntry(flow, step.want)
		}
		r.Update(nil, []plane.Flow{flow})
		r.awaitEntry(flow, "")
	}
}

func TestSourcePrefixLengths(t *testing.T) {
	for flow, want := range map[plane.Flow]uint16{flow4: 64, flow6: 256, anySource(flow4): 32, anySource(flow6): 128} {
		at := placeInVPP(flow)
		if got := at.encode(); got.GrpAddressLength != want || decodeEntryKey(at.table, got) != at {
			t.Errorf("%v has length %d and reads back as %v", flow, got.GrpAddressLength, decodeEntryKey(at.table, got))
		}
	}
}

func TestChangeLeavesOtherOutputsAlone(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	r.install(serving(flow4, lan0))
	r.settle()
	r.vpp.with(func() { r.vpp.history = nil })
	r.install(serving(flow4, lan0, lan1))
	r.awaitEntry(flow4, toBothLANs)
	r.install(plane.Entry{Flow: flow4, Input: lan1, Served: ports(lan0)})
	r.settle()

	var calls []string
	r.vpp.with(func() {
		for _, call := range r.vpp.history {
			calls = append(calls, fmt.Sprint(call.IsAdd, ownPaths(call.Route.Paths)))
		}
	})
	want := []string{
		fmt.Sprint(true, []path{{forward, indexOf[lan1]}}),
		fmt.Sprint(true, []path{{accept, indexOf[lan1]}}),
		fmt.Sprint(false, []path{{accept, indexOf[up0]}, {forward, indexOf[lan1]}}),
	}
	if !slices.Equal(calls, want) {
		t.Errorf("calls %v, want %v", calls, want)
	}
}

func manyFlows(count int) (entries []plane.Entry) {
	for flow := flow4; len(entries) < count; flow.Group = flow.Group.Next() {
		entries = append(entries, serving(flow, lan0))
	}
	return entries
}

func TestCallsAreQueuedCoalescedAndPipelined(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	entries := manyFlows(2 * batchSize)
	r.vpp.with(func() { r.vpp.history = nil })
	r.vpp.stall.Lock()
	r.install(entries...)
	for range 100 { // these would hang if they waited for VPP
		r.install(serving(flow6, lan1))
		r.install(serving(flow6, lan0))
		r.FlowCounters(flow6)
	}
	r.vpp.stall.Unlock()
	r.awaitEntry(flow6, toLAN0)
	r.vpp.with(func() {
		if got, want := len(r.vpp.history), len(entries)+1; got != want || r.vpp.mostInFlight != batchSize {
			t.Errorf("%d calls with %d in flight, want %d with %d", got, r.vpp.mostInFlight, want, batchSize)
		}
	})
}

func TestNoEntryHasMorePathsThanVPPCanList(t *testing.T) {
	v, all, entry := newVPP(t), slices.Clone(configured), serving(flow4)
	for port := plane.Port(100); port < 400; port++ {
		v.addLink(uint32(port), fmt.Sprint("vlan", port))
		all, entry.Served = append(all, plane.Interface{Port: port, Name: fmt.Sprint("vlan", port)}), append(entry.Served, port)
	}
	r := start(t, v, Options{})
	r.Configure(all)
	r.install(entry)
	r.awaitWaiting(all[plane.MaxVPPInterfaces].Port, "only the first 240 interfaces can be routed through VPP")
	eventually(t, "outputs", plane.MaxVPPInterfaces-len(configured), func() int { return strings.Count(v.describe(placeInVPP(flow4)), "out:") })
	v.with(func() {
		for at, entry := range v.entries {
			if len(entry.paths) > math.MaxUint8 {
				t.Errorf("%v has %d paths", at, len(entry.paths))
			}
		}
	})
}

func TestChangeOfMorePathsThanOneCallHolds(t *testing.T) {
	var sizes []int
	for _, call := range new(objectIDs).appendChange(nil, placeInVPP(flow4), nil, make([]path, 300)) {
		sizes = append(sizes, len(call.(*ip.IPMrouteAddDel).Route.Paths))
	}
	if !slices.Equal(sizes, []int{255, 45}) {
		t.Errorf("calls of %v paths", sizes)
	}
}

func TestRandomChangesEndAsIfMadeAtOnce(t *testing.T) {
	r, reference := start(t, newVPP(t), Options{}), newFakeVPP(t)
	reference.links = r.vpp.links
	random, flows, last := rand.New(rand.NewPCG(1, 2)), manyFlows(8), map[plane.Flow]plane.Entry{}
	for range 3000 {
		flow := flows[random.IntN(len(flows))].Flow
		if random.IntN(4) == 0 {
			r.Update(nil, []plane.Flow{flow})
			delete(last, flow)
			continue
		}
		last[flow] = plane.Entry{
			Flow: flow, Input: plane.Port(random.IntN(4)), NextInput: plane.Port(random.IntN(4)), SignalInput: random.IntN(2) == 0,
			Served: ports(up0, lan0, lan1)[random.IntN(4):], RegisterMTU: uint16(1400 * random.IntN(2)),
		}
		if r.install(last[flow]); random.IntN(10) == 0 {
			r.settle()
		}
	}
	fresh := start(t, reference, Options{})
	for _, entry := range last {
		fresh.install(entry)
	}
	fresh.settle()
	for _, entry := range flows {
		r.awaitEntry(entry.Flow, reference.describe(placeInVPP(entry.Flow)))
	}
}

func TestRefusedChangesAreTriedAgain(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	r.install(serving(flow6, lan0))
	r.settle()
	r.vpp.with(func() { r.vpp.refuse = true })
	r.Update([]plane.Entry{serving(flow4, lan0)}, []plane.Flow{flow6})
	r.settle()
	r.vpp.with(func() { r.vpp.refuse = false })
	r.awaitEntry(flow4, toLAN0)
	r.awaitEntry(flow6, "")
}

func TestPathsFollowTheirInterface(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	r.install(serving(flow4, lan0, lan1))
	r.awaitEntry(flow4, toBothLANs)

	r.vpp.with(func() {
		delete(r.vpp.links, indexOf[lan1])
		r.vpp.announce(indexOf[lan1], true)
	})
	r.awaitWaiting(lan1, "VPP has no interface of this name")
	r.awaitEntry(flow4, toLAN0)
	r.vpp.with(func() { r.vpp.addLink(40, "lan1") })
	r.awaitEntry(flow4, toBothLANs)

	// Deleted and created again under the same index, between two polls.
	r.vpp.with(func() {
		r.vpp.history = nil
		r.vpp.announce(40, true)
	})
	eventually(t, "additions and removals", []bool{false, true}, func() (adds []bool) {
		r.vpp.with(func() {
			for _, call := range r.vpp.history {
				if decodeEntryKey(0, call.Route.Prefix) == placeInVPP(flow4) {
					adds = append(adds, call.IsAdd)
				}
			}
		})
		return adds
	})
}

func TestCountersLastThroughChangesAndRestarts(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	count := func(packets uint64, want plane.FlowCounters) {
		t.Helper()
		r.vpp.with(func() {
			r.vpp.counters[r.vpp.entries[placeInVPP(flow4)].counter] = adapter.CombinedCounter{packets, packets * 100}
		})
		eventually(t, "counters", want, func() plane.FlowCounters { return r.FlowCounters(flow4) })
	}
	r.install(serving(flow4, lan0))
	r.settle()
	count(10, plane.FlowCounters{Packets: 10, Bytes: 1000, Copies: 10})
	r.install(serving(flow4, lan0, lan1))
	count(15, plane.FlowCounters{Packets: 15, Bytes: 1500, Copies: 20})
	count(1, plane.FlowCounters{Packets: 16, Bytes: 1600, Copies: 22})

	r.vpp.disconnect()
	r.vpp.with(func() { r.vpp.fakeState, r.vpp.absent = newFakeState(), false })
	r.awaitEntry(flow4, toBothLANs)
	count(4, plane.FlowCounters{Packets: 20, Bytes: 2000, Copies: 30})

	if got := r.PortCounters(up0); got.ReceivedPackets != 3 || got.ReceivedBytes != 300 || got.Drops[0] != (plane.DropCount{Reason: "in_vpp", Packets: 7}) {
		t.Errorf("port counters %+v", got)
	}
	if got := r.FlowCounters(flow6); got != (plane.FlowCounters{}) {
		t.Errorf("a flow without an entry has %+v", got)
	}
}

func TestOtherRoutersCopiesAreCountedAndNeverForwarded(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	expect := func(counter, accepted, overheard uint64, lent bool) {
		t.Helper()
		r.vpp.with(func() {
			r.vpp.counters[r.vpp.entries[placeInVPP(flow4)].counter] = adapter.CombinedCounter{counter, counter * 100}
		})
		eventually(t, "counts", fmt.Sprint(accepted, overheard, overheard*100, lent), func() string {
			counters := r.FlowCounters(flow4)
			bytes, counted := r.OverheardBytes(flow4, lan0)
			return fmt.Sprint(counters.Packets, counters.WrongInput, bytes, counted)
		})
	}
	r.install(serving(flow4, lan0))
	r.settle()
	expect(10, 10, 0, false)
	r.vpp.with(func() { r.vpp.history = nil })
	r.install(plane.Entry{Flow: flow4, Input: up0, Wanted: ports(lan0), Counted: lan0})
	r.awaitEntry(flow4, "in:lan0 out:nowhere")
	expect(17, 10, 7, true)
	r.install(serving(flow4, lan0))
	r.awaitEntry(flow4, toLAN0)
	expect(20, 13, 7, false)

	r.vpp.with(func() {
		present := map[role]bool{forward: true}
		for _, call := range r.vpp.history {
			for _, p := range ownPaths(call.Route.Paths) {
				present[p.role] = call.IsAdd
			}
			if present[forward] && present[count] {
				t.Errorf("the LAN's packets were accepted while it was an output")
			}
		}
	})
}

func TestCounterIsFoundAgainAfterAnOutputFlaps(t *testing.T) {
	v := newVPP(t)
	const trunk = 4
	v.links[indexOf[lan1]].details.SupSwIfIndex = trunk
	r := start(t, v, Options{})
	r.install(serving(flow4, lan0), serving(flow6, lan1))
	r.settle()
	for flow, flapped := range map[plane.Flow]uint32{flow4: indexOf[lan0], flow6: trunk} {
		v.with(func() {
			v.entries[placeInVPP(flow)].counter = uint32(len(v.counters))
			v.counters = append(v.counters, adapter.CombinedCounter{7, 700})
			v.announce(flapped, false)
		})
		eventually(t, "packets", 7, func() uint64 { return r.FlowCounters(flow).Packets })
	}
}

func TestRangesLeaveLinkLocalGroupsToOthers(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	const inputs = "in:lan0 in:lan1 in:up0 "
	longestMatch := func(group netip.Addr) (bits int, paths string) {
		for bits = group.BitLen(); bits > 0 && paths == ""; bits-- {
			paths = r.vpp.describe(entryKey{groups: netip.PrefixFrom(group, bits).Masked()})
		}
		return bits + 1, paths
	}
	for second := range 256 {
		group, want := netip.AddrFrom16([16]byte{0xff, byte(second), 15: 5}), ""
		if plane.Routable(group) {
			want = inputs + "out:mtable8775 out:new-mirror"
		}
		if _, got := longestMatch(group); got != want {
			t.Errorf("%v goes by %q, want %q", group, got, want)
		}
	}
	if bits, _ := longestMatch(netip.MustParseAddr("224.0.0.5")); bits >= 24 {
		t.Errorf("a /%d would hide linux-cp's 224.0.0.0/24", bits)
	}
	for _, group := range []string{"224.0.0.13", "ff02::d"} {
		if _, got := longestMatch(netip.MustParseAddr(group)); got != inputs+"out:local" {
			t.Errorf("%s goes by %q", group, got)
		}
	}
}

// addForeign adds another client's output to an entry.
func (v *fakeVPP) addForeign(at entryKey, index uint32) {
	v.with(func() {
		v.changeEntry(&ip.IPMrouteAddDel{IsAdd: true, Route: ip.IPMroute{TableID: at.table, Prefix: at.encode(), Paths: []mfib_types.MfibPath{
			{ItfFlags: mfib_types.MFIB_API_ITF_FLAG_FORWARD, Path: fib_types.FibPath{SwIfIndex: index, Weight: 1}},
		}}})
	})
}

func TestStaleEntriesGoAndOthersStay(t *testing.T) {
	v := newVPP(t)
	theirs := plane.Flow{Source: flow4.Source, Group: netip.MustParseAddr("232.9.9.9")}
	v.addForeign(placeInVPP(theirs), indexOf[lan0])
	v.addForeign(placeInVPP(flow6), indexOf[lan0])
	first := start(t, v, Options{})
	first.install(serving(flow4, lan0, lan1), serving(flow6, lan0), serving(anySource(flow4), lan0))
	first.settle()
	first.crash()

	r := start(t, v, Options{RelearnTime: time.Millisecond})
	r.install(serving(flow4, lan0))
	r.awaitEntry(anySource(flow4), "")
	r.awaitEntry(flow6, "out:lan0")
	r.awaitEntry(flow4, toLAN0)
	r.awaitEntry(theirs, "out:lan0")

	must(t, r.Close())
	if len(v.entries) != 2 || len(v.tables)+len(v.encaps)+len(v.claims) != 0 {
		t.Errorf("after a clean exit VPP has %+v, want only the other client's two entries", v.fakeState)
	}
}

func TestInheritedOutputsForwardUntilRelearnt(t *testing.T) {
	first := start(t, newVPP(t), Options{})
	first.install(serving(flow4, lan0, lan1), serving(flow6, lan0, lan1))
	first.settle()
	first.crash()

	r := start(t, first.vpp, Options{})
	r.awaitEntry(flow4, toBothLANs+" signal:up0")
	r.raiseSignal(flow4, up0)
	r.awaitSignals(plane.Signal{Flow: flow4, Port: up0})

	r.install(serving(flow4)) // the source is known before the listeners
	r.awaitEntry(flow4, toBothLANs)
	r.install(serving(flow4, lan0))
	r.settle()
	r.awaitEntry(flow4, toBothLANs)
	r.install(serving(flow4, lan1)) // lan0 was the control plane's, so it goes at once
	r.awaitEntry(flow4, "in:up0 out:lan1 signal:lan1")

	r.raiseSignal(flow6, lan1) // another router has taken over there
	r.awaitEntry(flow6, toLAN0+" signal:up0")
}

func TestOwnTableAvoidsANumberInUse(t *testing.T) {
	v := newVPP(t)
	theirs := ip.IPTable{TableID: 8775, Name: "customers"}
	v.tables[theirs] = 1
	start(t, v, Options{}).crash()
	r := start(t, v, Options{})
	v.with(func() {
		if len(v.tables) != 3 || v.tables[ip.IPTable{TableID: 8776, Name: ownName}] != 1 || len(v.encaps) != int(mirrorCount)+1 {
			t.Errorf("tables %v and encapsulations %v", v.tables, v.encaps)
		}
	})
	must(t, r.Close())
	if len(v.tables) != 1 || v.tables[theirs] != 1 {
		t.Errorf("tables %v are left", v.tables)
	}
}
