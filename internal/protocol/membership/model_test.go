package membership

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

const alphabet = "abcd"

// filter is a host's interface state (RFC 3376 section 3.2).
type filter struct {
	exclude bool
	sources string
}

func (f filter) wants(source rune) bool { return strings.ContainsRune(f.sources, source) != f.exclude }

func keep(letters string, wanted func(rune) bool) string {
	return strings.Map(func(letter rune) rune {
		if wanted(letter) {
			return letter
		}
		return -1
	}, letters)
}

// lan is a querier with hosts that behave as RFC 3376 section 5 says.
type lan struct {
	*router
	random *rand.Rand
	hosts  [3]filter
}

func (l *lan) change(n int, next filter) {
	old, host := l.hosts[n], byte(21+n)
	l.hosts[n] = next
	switch {
	case next.exclude && !old.exclude:
		l.report(host, gmp.ToExclude, next.sources)
	case old.exclude && !next.exclude:
		l.report(host, gmp.ToInclude, next.sources)
	default:
		l.report(host, gmp.Allow, keep(alphabet, func(s rune) bool { return next.wants(s) && !old.wants(s) }))
		l.report(host, gmp.Block, keep(alphabet, func(s rune) bool { return old.wants(s) && !next.wants(s) }))
	}
}

// pass lets time go by. Hosts answer in a random order, and none is ever cut off.
func (l *lan) pass(d time.Duration) {
	const step = 500 * time.Millisecond
	for range d / step {
		queries := take[*gmp.Query](l.router)
		l.wait(step)
		l.check(false)
		for _, query := range queries {
			for _, n := range l.random.Perm(len(l.hosts)) {
				l.answer(n, query)
				l.check(false)
			}
		}
	}
}

func (l *lan) answer(n int, query *gmp.Query) {
	f, asked := l.hosts[n], ""
	for _, source := range query.Sources {
		asked += letter(source)
	}
	switch {
	case asked != "":
		l.report(byte(21+n), gmp.IsInclude, keep(asked, f.wants))
	case f.exclude:
		l.report(byte(21+n), gmp.IsExclude, f.sources)
	default:
		l.report(byte(21+n), gmp.IsInclude, f.sources)
	}
}

func (l *lan) check(exact bool) {
	for _, source := range alphabet + "z" {
		interest := l.wanted[plane.Flow{Source: l.sender(int(source)), Group: l.asm}]
		forwarded := interest == plane.Include || interest == plane.NoInterest && l.wanted[plane.Flow{Group: l.asm}] == plane.Include
		wanted := false
		for _, f := range l.hosts {
			wanted = wanted || f.wants(source)
		}
		if wanted && !forwarded || exact && forwarded && !wanted {
			l.t.Fatalf("hosts %+v, but source %c forwarded: %v", l.hosts, source, forwarded)
		}
	}
}

func TestRandomHostsGetWhatTheyWant(t *testing.T) {
	for seed := range uint64(200) {
		r := newRouter(t, plane.Family(seed%2), func(c *Config) {
			c.QueryInterval, c.QueryResponseInterval, c.FastLeave = 8*time.Second, 2*time.Second, seed%4 < 2
		})
		l := &lan{router: r, random: rand.New(rand.NewPCG(seed, 0))}
		for range 60 {
			sources := keep(alphabet, func(rune) bool { return l.random.IntN(3) == 0 })
			l.change(l.random.IntN(len(l.hosts)), filter{exclude: l.random.IntN(3) == 0, sources: sources})
			l.check(false)
			l.pass(time.Duration(l.random.IntN(4)) * time.Second)
			if l.random.IntN(10) == 0 {
				l.pass(time.Minute)
				l.check(true)
			}
		}
	}
}

// FuzzReceive feeds a series of packets, each led by its length, a sender and a pause.
func FuzzReceive(f *testing.F) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		r := newRouter(f, family)
		var series []byte
		for _, m := range []gmp.Message{
			r.reportOf(r.asm, gmp.Allow, "ab"), r.reportOf(r.asm, gmp.ToExclude, "bc"), r.reportOf(r.asm, gmp.Block, "a"),
			&gmp.Query{Version: gmp.V3, Group: r.asm, Sources: r.senders("a")}, &gmp.OlderReport{Group: r.asm}, &gmp.Leave{Group: r.asm},
		} {
			payload := gmp.Packet(m, r.host(21)).Payload
			series = append(append(series, byte(len(payload)), 21, 1), payload...)
		}
		f.Add(series, family == plane.IPv6, true)
	}
	f.Fuzz(func(t *testing.T, series []byte, ipv6, fast bool) {
		r := newRouter(t, map[bool]plane.Family{true: plane.IPv6}[ipv6], func(c *Config) {
			c.FastLeave, c.MaxGroups, c.MaxSources = fast, 3, 5
		})
		for len(series) >= 3+4 {
			size := max(4, min(int(series[0]), len(series)-3))
			p := gmp.Packet(&gmp.Solicitation{}, r.host(series[1]))
			p.Payload = append([]byte(nil), series[3:3+size]...)
			gmp.SetChecksum(p.Payload, p.Source, p.Destination)
			_ = r.Receive(r.clock, p)
			r.wait(time.Duration(series[2]) * time.Second)
			series = series[3+size:]
		}
		r.clock = r.clock.Add(100 * time.Hour)
		r.Advance(r.clock)
		r.collect()
		if len(r.wanted)+len(r.groups)+len(r.sources) > 0 {
			t.Fatalf("%v is left, in %+v", r.wanted, r.snapshots())
		}
	})
}
