package rpset

import (
	"math/big"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	start  = time.Unix(1_000_000, 0)
)

func newSet(family plane.Family, config Config) *Set {
	return New(start, family, config, rand.New(rand.NewPCG(5059, 0)))
}

func expectRP(t *testing.T, s *Set, group, want string) {
	t.Helper()
	got := ""
	if mapping, found := s.RP(addr(group)); found {
		got = mapping.RP.String()
	}
	if got != want {
		t.Errorf("the RP of %s is %q, want %q", group, got, want)
	}
}

func bootstrap(bsr string, priority uint8, groups string, rps ...string) *message.Bootstrap {
	listed := message.BootstrapRange{Group: message.Group{Prefix: prefix(groups)}, RPCount: uint8(len(rps))}
	for _, rp := range rps {
		listed.RPs = append(listed.RPs, message.BootstrapRP{Address: addr(rp), Holdtime: 150 * time.Second})
	}
	return &message.Bootstrap{BSR: addr(bsr), Priority: priority, HashMaskLength: 30, Ranges: []message.BootstrapRange{listed}}
}

func TestLongestMatchThenOriginThenPriority(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true, Static: []Static{
		{Address: addr("192.0.2.1")},
		{Address: addr("192.0.2.2"), Groups: []netip.Prefix{prefix("239.0.0.0/8"), prefix("239.1.0.0/16")}},
		{Address: addr("2001:db8::1")},
	}})
	expectRP(t, s, "225.1.1.1", "192.0.2.1")
	expectRP(t, s, "239.2.1.1", "192.0.2.2")
	m := bootstrap("192.0.2.9", 1, "239.0.0.0/8", "192.0.2.3", "192.0.2.4")
	m.Ranges[0].RPs[1].Priority = 1
	s.ReceiveBootstrap(start, m)
	for _, group := range []string{"239.2.1.1", "239.2.1.4", "239.2.1.8", "239.2.1.12"} {
		expectRP(t, s, group, "192.0.2.3")
	}
	expectRP(t, s, "239.1.1.1", "192.0.2.2")
}

func TestEqualRPsAreChosenByTheRFCsHash(t *testing.T) {
	number := func(address netip.Addr) *big.Int { return new(big.Int).SetBytes(address.AsSlice()) }
	step := func(value *big.Int) *big.Int {
		return value.Add(value.Mul(value, big.NewInt(1103515245)), big.NewInt(12345))
	}
	rps := []string{"192.0.2.1", "192.0.2.77", "198.51.100.3"}
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	s.ReceiveBootstrap(start, bootstrap("192.0.2.9", 1, "224.0.0.0/4", rps...))
	chosen := map[string]bool{}
	for group := addr("239.1.1.0"); group != addr("239.1.2.0"); group = group.Next() {
		best, highest := "", big.NewInt(-1)
		for _, rp := range rps {
			value := step(new(big.Int).AndNot(number(group), big.NewInt(3)))
			if value = step(value.Xor(value, number(addr(rp)))); value.Mod(value, big.NewInt(1<<31)).Cmp(highest) > 0 {
				best, highest = rp, value
			}
		}
		expectRP(t, s, group.String(), best)
		chosen[best] = true
	}
	if len(chosen) != len(rps) {
		t.Errorf("only %v were chosen", chosen)
	}
}

// The first four are the examples of RFC 3956 section 5.
func TestEmbeddedRP(t *testing.T) {
	s := newSet(plane.IPv6, Config{Embedded: true})
	for group, rp := range map[string]string{
		"ff7e:140:2001:db8:beef:feed::1234": "2001:db8:beef:feed::1",
		"ff7e:220:2001:db8::5":              "2001:db8::2",
		"ff7e:320:2001:db8:dead::1":         "2001:db8::3",
		"ff7e:430:2001:db8:beef::1":         "2001:db8:beef::4",
		"ff7e:141:2001:db8::1":              "",
		"ff7e:100:2001:db8::1":              "",
		"ff7e:40:2001:db8::1":               "",
		"ff7e:140:fe80::1":                  "",
		"ff3e:140:2001:db8::1":              "",
	} {
		expectRP(t, s, group, rp)
	}
	expectRP(t, newSet(plane.IPv6, Config{}), "ff7e:220:2001:db8::5", "")
}

func TestListenerFollowsThePreferredBSR(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	worse := bootstrap("192.0.2.8", 4, "239.0.0.0/8", "192.0.2.2")
	if !s.ReceiveBootstrap(start, bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.1")) || s.ReceiveBootstrap(start, worse) {
		t.Error("only the preferred Bootstrap should be forwarded")
	}
	expectRP(t, s, "239.1.1.1", "192.0.2.1")

	// The BSR times out at 130 s, which refreshes its mappings once more.
	s.Advance(start.Add(130 * time.Second))
	s.Advance(start.Add(200 * time.Second))
	expectRP(t, s, "239.1.1.1", "192.0.2.1")
	s.ReceiveBootstrap(start.Add(200*time.Second), worse)
	expectRP(t, s, "239.1.1.1", "192.0.2.2")

	for s.Flush(); !s.Deadline().IsZero(); {
		s.Advance(s.Deadline())
	}
	if expectRP(t, s, "239.1.1.1", ""); !s.Flush().Changed || len(s.BSRs()) > 0 {
		t.Error("the expiry was not reported")
	}
}

func TestNoForwardCountsOnlyAtStart(t *testing.T) {
	first, second := bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.1"), bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.2")
	first.NoForward, second.NoForward, second.FragmentTag = true, true, 1
	s, late := newSet(plane.IPv4, Config{AcceptBootstrap: true}), newSet(plane.IPv4, Config{AcceptBootstrap: true})
	if s.ReceiveBootstrap(start, first) || s.ReceiveBootstrap(start, second) || late.ReceiveBootstrap(start.Add(61*time.Second), first) {
		t.Error("a No-Forward Bootstrap was forwarded")
	}
	expectRP(t, s, "239.1.1.1", "192.0.2.1")
	expectRP(t, late, "239.1.1.1", "")
}

func TestEveryFragmentOfANoForwardBootstrapCounts(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	for _, fragment := range []*message.Bootstrap{
		bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.1"),
		bootstrap("192.0.2.7", 5, "238.0.0.0/8", "192.0.2.2"),
		bootstrap("192.0.2.8", 5, "237.0.0.0/8", "192.0.2.3"),
	} {
		fragment.NoForward = true
		s.ReceiveBootstrap(start, fragment)
	}
	expectRP(t, s, "239.1.1.1", "192.0.2.1")
	expectRP(t, s, "238.1.1.1", "192.0.2.2")
	expectRP(t, s, "237.1.1.1", "")
}

func TestABidirectionalRangeHasNoSparseModeRP(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	m := bootstrap("192.0.2.7", 5, "224.0.0.0/4", "192.0.2.1")
	for _, groups := range []string{"239.0.0.0/8", "239.2.0.0/16"} {
		m.Ranges = append(m.Ranges, bootstrap("192.0.2.7", 5, groups, "192.0.2.2").Ranges...)
	}
	s.ReceiveBootstrap(start, m)
	s.Flush()
	m.Ranges[1].Group.Bidirectional = true
	if s.ReceiveBootstrap(start, m); !s.Flush().Changed || len(s.Mappings()) != 2 {
		t.Errorf("the change of mode went unnoticed: %v", s.Mappings())
	}
	expectRP(t, s, "238.1.1.1", "192.0.2.1")
	expectRP(t, s, "239.1.1.1", "")
	expectRP(t, s, "239.2.1.1", "192.0.2.2")
}

func TestFragmentsReplaceARangeOnlyWhenComplete(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	s.ReceiveBootstrap(start, bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.1"))
	for index, rp := range []string{"192.0.2.2", "192.0.2.3"} {
		fragment := bootstrap("192.0.2.7", 5, "239.0.0.0/8", rp)
		fragment.FragmentTag, fragment.Ranges[0].RPCount = 9, 2
		s.ReceiveBootstrap(start, fragment)
		if all := s.Mappings(); len(all) != index+1 || (all[0].RP == addr("192.0.2.1")) != (index == 0) {
			t.Errorf("after fragment %d: %v", index, all)
		}
	}
	if stored := s.Stored(); len(stored) != 1 || !stored[0].NoForward || len(stored[0].Ranges[0].RPs) != 2 {
		t.Errorf("a new neighbour would get %+v", stored)
	}
}

func TestANewNeighborGetsOnlyTheLatestBootstrap(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	// A BSR may use one Fragment Tag again.
	s.ReceiveBootstrap(start, bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.1"))
	s.ReceiveBootstrap(start.Add(time.Minute), bootstrap("192.0.2.7", 5, "239.0.0.0/8", "192.0.2.2"))
	if rps := s.Stored()[0].Ranges[0].RPs; len(rps) != 1 || rps[0].Address != addr("192.0.2.2") {
		t.Errorf("a new neighbour would get %+v", rps)
	}
}

func TestScopeZonesHaveTheirOwnBSR(t *testing.T) {
	offered := CandidateRP{Address: addr("192.0.2.5"), Groups: []netip.Prefix{prefix("239.192.1.0/24")}, Interval: time.Minute}
	s := newSet(plane.IPv4, Config{CandidateRPs: []CandidateRP{offered}})
	scoped := bootstrap("192.0.2.8", 1, "239.192.0.0/14", "192.0.2.2")
	scoped.Ranges[0].Group.AdminScope = true
	s.ReceiveBootstrap(start, bootstrap("192.0.2.7", 200, "224.0.0.0/4", "192.0.2.1"))
	s.ReceiveBootstrap(start, scoped)
	expectRP(t, s, "239.192.0.1", "192.0.2.2")
	expectRP(t, s, "239.1.0.1", "192.0.2.1")
	s.Advance(start.Add(3 * time.Second))
	if sent := s.Flush().Advertise; len(sent) != 1 || sent[0].BSR != scoped.BSR {
		t.Errorf("advertised %+v", sent)
	}
}

func TestOurIntervalDoesNotTimeOutAZonesBSR(t *testing.T) {
	s := newSet(plane.IPv4, Config{CandidateBSRs: []CandidateBSR{{Address: addr("192.0.2.5"), Interval: time.Second}}})
	scoped := bootstrap("192.0.2.8", 1, "239.192.0.0/14", "192.0.2.2")
	scoped.Ranges[0].Group.AdminScope = true
	s.ReceiveBootstrap(start, scoped)
	s.Advance(start.Add(defaultPeriod))
	if bsrs := s.BSRs(); len(bsrs) != 2 || bsrs[1].Address != scoped.BSR {
		t.Errorf("the BSRs are %v", bsrs)
	}
}

func TestLearntStateIsBounded(t *testing.T) {
	s := newSet(plane.IPv4, Config{AcceptBootstrap: true})
	for group := addr("239.0.0.0"); group != addr("239.0.8.0"); group = group.Next() {
		m := bootstrap("192.0.2.7", 5, group.String()+"/32", "192.0.2.1")
		s.ReceiveBootstrap(start, m)
		m.Ranges[0].Group.AdminScope = true
		s.ReceiveBootstrap(start, m)
	}
	if len(s.BSRs()) != maxZones || len(s.Mappings()) != maxMappings+maxZones-1 {
		t.Errorf("%d zones and %d mappings", len(s.BSRs()), len(s.Mappings()))
	}
}

// domain passes messages among Sets, each of which is a candidate BSR and RP at its address.
type domain struct {
	now  time.Time
	sets []*Set
}

func (d *domain) deliver(from *Set) {
	output := from.Flush()
	for _, to := range d.sets {
		for _, m := range output.Flood {
			if to != from {
				to.ReceiveBootstrap(d.now, m)
			}
		}
		for _, advertisement := range output.Advertise {
			to.ReceiveCandidateRP(d.now, advertisement.Message, advertisement.BSR)
		}
	}
}

func (d *domain) run(duration time.Duration) {
	for end := d.now.Add(duration); d.now.Before(end); d.now = d.now.Add(100 * time.Millisecond) {
		for _, s := range d.sets {
			s.Advance(d.now)
			d.deliver(s)
		}
	}
}

func TestCandidatesElectABSRAndReplaceIt(t *testing.T) {
	for family, addresses := range map[plane.Family][]string{
		plane.IPv4: {"192.0.2.3", "192.0.2.2", "192.0.2.1"}, plane.IPv6: {"2001:db8::3", "2001:db8::2", "2001:db8::1"},
	} {
		d := &domain{now: start}
		for index, address := range addresses {
			d.sets = append(d.sets, newSet(family, Config{
				CandidateBSRs: []CandidateBSR{{Address: addr(address), Priority: uint8(10 + index), HashMaskLength: 30, Interval: time.Minute}},
				CandidateRPs:  []CandidateRP{{Address: addr(address), Priority: 192, Interval: time.Minute}},
			}))
		}
		expect := func(when string) {
			t.Helper()
			want := addr(addresses[len(d.sets)-1])
			for _, s := range d.sets {
				if bsrs := s.BSRs(); len(bsrs) != 1 || bsrs[0].Address != want || len(s.Mappings()) != len(d.sets) {
					t.Fatalf("%s: the BSRs are %v, want %s; the RPs are %v", when, bsrs, want, s.Mappings())
				}
			}
		}
		d.run(30 * time.Second)
		expect("at first")

		leaving := d.sets[2]
		d.sets = d.sets[:2]
		leaving.Shutdown(d.now)
		d.deliver(leaving)
		d.run(40 * time.Second)
		expect("after a shutdown")

		d.sets = d.sets[:1]
		d.run(170 * time.Second)
		expect("after a crash")
	}
}
