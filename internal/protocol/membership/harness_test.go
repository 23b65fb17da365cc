package membership

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The default timers.
const (
	gmi  = 260 * time.Second
	lmqt = 2 * time.Second
)

// router is an Interface with a clock, and a record of what came out of it.
type router struct {
	*Interface
	t     testing.TB
	clock time.Time
	// asm and ssm are a group of each kind.
	asm, ssm netip.Addr
	wanted   map[plane.Flow]plane.Interest
	history  []Change
	sent     []plane.Packet
}

const self = 10

// bothFamilies runs a test on a querier that has heard its first round of reports.
func bothFamilies(t *testing.T, test func(r *router), options ...func(*Config)) {
	t.Helper()
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		t.Run(family.String(), func(t *testing.T) {
			r := newRouter(t, family, options...)
			r.wait(longestBlock + 10*time.Second)
			r.sent = nil
			test(r)
		})
	}
}

func newRouter(t testing.TB, family plane.Family, options ...func(*Config)) *router {
	cfg := DefaultConfig()
	cfg.SSMRanges = []netip.Prefix{netip.MustParsePrefix("232.0.0.0/8"), netip.MustParsePrefix("ff3e::/32")}
	for _, option := range options {
		option(&cfg)
	}
	link := plane.Link{Port: 7, MTU: 1500, Addresses: []netip.Prefix{
		netip.MustParsePrefix("192.0.2.10/24"), netip.MustParsePrefix("fe80::a/64"),
	}}
	r := &router{
		t: t, clock: time.Unix(1000, 0), wanted: map[plane.Flow]plane.Interest{},
		asm: netip.MustParseAddr("239.1.1.1"), ssm: netip.MustParseAddr("232.1.1.1"),
	}
	if family == plane.IPv6 {
		r.asm, r.ssm = netip.MustParseAddr("ff0e::101"), netip.MustParseAddr("ff3e::8000:1")
	}
	r.Interface = New(r.clock, link, family, cfg)
	r.collect()
	return r
}

func (r *router) host(n byte) netip.Addr {
	if r.family == plane.IPv4 {
		return netip.AddrFrom4([4]byte{192, 0, 2, n})
	}
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 15: n})
}

func (r *router) sender(n int) netip.Addr {
	if r.family == plane.IPv4 {
		return netip.AddrFrom4([4]byte{198, 18 + byte(n>>16), byte(n >> 8), byte(n)})
	}
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 13: byte(n >> 16), byte(n >> 8), byte(n)})
}

// senders names sources by letters.
func (r *router) senders(letters string) []netip.Addr {
	var addresses []netip.Addr
	for _, letter := range letters {
		addresses = append(addresses, r.sender(int(letter)))
	}
	return addresses
}

func letter(source netip.Addr) string {
	if !source.IsValid() {
		return "*"
	}
	return string(rune(source.As16()[15]))
}

func (r *router) collect() {
	r.t.Helper()
	packets, changes := r.Flush()
	r.sent, r.history = append(r.sent, packets...), append(r.history, changes...)
	for _, change := range changes {
		if r.wanted[change.Flow] == change.Interest {
			r.t.Fatalf("%+v changes nothing", change)
		}
		if r.wanted[change.Flow] = change.Interest; change.Interest == plane.NoInterest {
			delete(r.wanted, change.Flow)
		}
	}
}

func (r *router) wait(d time.Duration) {
	r.t.Helper()
	until := r.clock.Add(d)
	for !r.Deadline().After(until) {
		r.clock = r.Deadline()
		r.Advance(r.clock)
	}
	r.clock = until
	r.Advance(until)
	r.collect()
}

func (r *router) reconfigure(change func(*Config)) {
	r.t.Helper()
	cfg := r.cfg
	change(&cfg)
	r.Configure(r.clock, r.link, cfg)
	r.collect()
}

func (r *router) deliver(p plane.Packet, want Drop) {
	r.t.Helper()
	if got, _ := errors.AsType[Drop](r.Receive(r.clock, p)); got != want {
		r.t.Fatalf("Receive refused %q, want %q", got, want)
	}
	r.collect()
}

func (r *router) hear(host byte, m gmp.Message) {
	r.t.Helper()
	r.deliver(gmp.Packet(m, r.host(host)), accepted)
}

func (r *router) reportOf(group netip.Addr, recordType gmp.RecordType, letters string) *gmp.Report {
	return &gmp.Report{Records: []gmp.Record{{Type: recordType, Group: group, Sources: r.senders(letters)}}}
}

// report is about the any-source group.
func (r *router) report(host byte, recordType gmp.RecordType, letters string) {
	r.t.Helper()
	r.hear(host, r.reportOf(r.asm, recordType, letters))
}

// reportMany names the senders from 1 to count, a thousand in each report.
func (r *router) reportMany(group netip.Addr, recordType gmp.RecordType, count int) {
	r.t.Helper()
	var senders []netip.Addr
	for n := range count {
		senders = append(senders, r.sender(1+n))
	}
	for sources := range slices.Chunk(senders, 1000) {
		r.hear(21, &gmp.Report{Records: []gmp.Record{{Type: recordType, Group: group, Sources: sources}}})
	}
}

func (r *router) snapshots() []Group {
	var groups []Group
	for _, address := range slices.SortedFunc(slices.Values(r.GroupAddresses()), netip.Addr.Compare) {
		group, _ := r.Group(address)
		groups = append(groups, group)
	}
	return groups
}

// expect takes the announced interests as in "* a -b": (*,G), an included source and an excluded one.
func (r *router) expect(want string) {
	r.t.Helper()
	var got []string
	for _, flow := range slices.SortedFunc(maps.Keys(r.wanted), plane.Flow.Compare) {
		got = append(got, map[plane.Interest]string{plane.Exclude: "-"}[r.wanted[flow]]+letter(flow.Source))
	}
	if strings.Join(got, " ") != want {
		r.t.Fatalf("interest is %q, want %q", got, want)
	}
}

// take returns the messages of one type that were sent, and forgets all.
func take[M gmp.Message](r *router) []M {
	r.t.Helper()
	var messages []M
	for _, p := range r.sent {
		m, err := gmp.Decode(p.Payload, p.Source, p.Destination)
		if err != nil || p.Port != 7 || p.Source != r.host(self) || p.TTL != 1 || !p.RouterAlert {
			r.t.Fatalf("sent %+v: %v", p, err)
		}
		if m, ok := m.(M); ok {
			messages = append(messages, m)
		}
	}
	r.sent = nil
	return messages
}

// specificQueries takes the queries as in "Q(ab) S(c) Q()", with S for Suppress.
func (r *router) specificQueries() string {
	r.t.Helper()
	var queries []string
	for _, query := range take[*gmp.Query](r) {
		if query.General() {
			continue
		}
		var letters []string
		for _, source := range query.Sources {
			letters = append(letters, letter(source))
		}
		slices.Sort(letters)
		queries = append(queries, fmt.Sprintf("%s(%s)", map[bool]string{false: "Q", true: "S"}[query.Suppress], strings.Join(letters, "")))
	}
	return strings.Join(queries, " ")
}

func (r *router) expectQueries(want string) {
	r.t.Helper()
	if got := r.specificQueries(); got != want {
		r.t.Fatalf("sent %q, want %q", got, want)
	}
}
