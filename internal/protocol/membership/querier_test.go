package membership

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

func generalQuery() *gmp.Query {
	return &gmp.Query{Version: gmp.V3, MaxResponse: 10 * time.Second, Robustness: 2, Interval: 125 * time.Second}
}

func (r *router) expectQuerier(host byte) {
	r.t.Helper()
	if address, isSelf := r.Querier(); address != r.host(host) || isSelf != (host == self) {
		r.t.Fatalf("querier is %v (self: %v), want %v", address, isSelf, r.host(host))
	}
}

// expectQueryAfter checks that the next query comes after just so long.
func (r *router) expectQueryAfter(delay, response time.Duration) {
	r.t.Helper()
	r.wait(delay - 1)
	early := take[*gmp.Query](r)
	r.wait(1)
	if due := take[*gmp.Query](r); len(early) > 0 || len(due) != 1 || due[0].MaxResponse != response {
		r.t.Fatalf("sent %v before %v and %v then, want one query of %v", early, delay, due, response)
	}
}

func TestStartAdvertisesAndThenAsksForPromptReports(t *testing.T) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		r := newRouter(t, family)
		if first := r.sent[0]; first.Destination != gmp.Destination(&gmp.Advertisement{}, family) {
			t.Errorf("first sent %+v", first)
		}
		if queries := take[*gmp.Query](r); len(queries) != 1 || !queries[0].General() || queries[0].MaxResponse != time.Second {
			t.Errorf("sent %v", queries)
		}
		r.report(21, gmp.IsExclude, "")
		r.expectQueryAfter(time.Second, time.Second/2)
		r.report(21, gmp.IsExclude, "")
		r.expectQueryAfter(125*time.Second/4-time.Second, 10*time.Second)
		r.expectQueryAfter(125*time.Second, 10*time.Second)
		r.expectQueryAfter(125*time.Second, 10*time.Second)
	}
}

func TestLowestAddressQueriesAndTheNextTakesOver(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(5, generalQuery())
		r.expectQuerier(5)
		r.hear(3, generalQuery())
		r.hear(5, generalQuery())
		r.hear(11, generalQuery())
		r.expectQuerier(3)
		r.wait(250 * time.Second)
		r.hear(5, generalQuery())
		r.expectQuerier(5)
		r.expectQueryAfter(255*time.Second, time.Second)
		r.expectQuerier(self)
	})
}

func TestQuerierAnswersANewcomerSoonButNotOften(t *testing.T) {
	bothFamilies(t, func(r *router) {
		prompt := generalQuery()
		prompt.MaxResponse = time.Second
		r.wait(10 * time.Second)
		r.hear(11, prompt)
		r.expectQueryAfter(time.Second+minResponse, 10*time.Second)
		r.hear(11, prompt)
		r.expectQueryAfter(10*time.Second+minResponse, 10*time.Second)
		r.expectQuerier(self)
	})
}

func TestNonQuerierAdoptsTheQueriersTimers(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(5, &gmp.Query{Version: gmp.V3, MaxResponse: 12 * time.Second, Robustness: 3, Interval: 20 * time.Second})
		r.report(21, gmp.IsExclude, "")
		if group, _ := r.Group(r.asm); group.Expires.Sub(r.clock) != 72*time.Second || !group.Since.Equal(r.clock) {
			r.t.Errorf("group is %+v at %v", group, r.clock)
		}
		r.expectQueryAfter(66*time.Second, time.Second)
		if r.membershipInterval() != gmi {
			r.t.Errorf("as querier it keeps listeners for %v", r.membershipInterval())
		}
	})
}

func TestNonQuerierFollowsSpecificQueries(t *testing.T) {
	bothFamilies(t, func(r *router) {
		specific := func(letters string, suppress bool) {
			query := generalQuery()
			query.Group, query.Sources, query.Suppress, query.MaxResponse = r.asm, r.senders(letters), suppress, time.Second
			r.hear(5, query)
			r.wait(lmqt)
		}
		r.hear(5, generalQuery())
		r.report(21, gmp.IsExclude, "")
		r.report(22, gmp.IsInclude, "ab")
		r.report(21, gmp.ToInclude, "")
		specific("", true)
		specific("a", true)
		r.expect("* a b")
		specific("a", false)
		r.expect("* -a b")
		specific("", false)
		r.expect("b")
		r.expectQueries("")
	})
}

func TestQueryingOff(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.report(21, gmp.ToExclude, "")
		r.report(21, gmp.ToInclude, "")
		r.hear(200, generalQuery())
		r.expectQuerier(200)
		r.wait(time.Hour)
		if address, _ := r.Querier(); address.IsValid() || len(take[*gmp.Query](r)) > 0 {
			r.t.Errorf("has queried, or names %v as querier", address)
		}
		r.reconfigure(func(c *Config) { c.Querier = true })
		r.expectQuerier(self)
	}, func(c *Config) { c.Querier = false })
}

func TestConfiguredOlderVersion(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(21, &gmp.OlderReport{Version: gmp.V2, Group: r.asm})
		r.hear(22, r.reportOf(r.ssm, gmp.Allow, "a"))
		r.hear(22, r.reportOf(r.ssm, gmp.ToInclude, ""))
		r.hear(21, &gmp.Leave{Group: r.asm})
		r.hear(23, &gmp.OlderReport{Version: gmp.V2, Group: r.asm})
		r.wait(125 * time.Second)
		queries := take[*gmp.Query](r)
		if len(queries) != 2 || queries[0].Group != r.asm || queries[0].Version != gmp.V2 || queries[1].Version != gmp.V2 {
			r.t.Errorf("sent %v, want one specific and one general query of the older version", queries)
		}
	}, func(c *Config) { c.IGMPVersion, c.MLDVersion = 2, 1 })

	r := newRouter(t, plane.IPv4, func(c *Config) { c.IGMPVersion = 1 })
	r.hear(21, &gmp.OlderReport{Version: gmp.V2, Group: r.asm})
	r.hear(21, &gmp.Leave{Group: r.asm})
	r.wait(lmqt)
	r.expect("*")
	if queries := take[*gmp.Query](r); len(queries) != 3 || slices.ContainsFunc(queries, func(q *gmp.Query) bool { return q.Version != gmp.V1 || !q.General() }) {
		t.Errorf("sent %v", queries)
	}
}

func TestQuerierOfAnotherVersionIsNamed(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(5, &gmp.Query{Version: gmp.V2, MaxResponse: 10 * time.Second})
		r.expectQuerier(5)
		if want := r.host(5).String() + " sends " + [...]string{"IGMPv2", "MLDv1"}[r.family]; !strings.HasPrefix(r.Warning(), want) {
			r.t.Errorf("warning %q, want %q", r.Warning(), want)
		}
		if r.wait(gmi); r.Warning() != "" {
			r.t.Errorf("warning %q outlasts its cause", r.Warning())
		}
	})
}

func TestASwitchMaySolicitFromAnotherSubnet(t *testing.T) {
	r := newRouter(t, plane.IPv4)
	r.wait(5 * time.Second)
	r.sent = nil
	r.deliver(gmp.Packet(&gmp.Solicitation{}, netip.MustParseAddr("203.0.113.1")), accepted)
	if r.wait(maxAdvertisementDelay); len(take[*gmp.Advertisement](r)) != 1 {
		t.Error("no Advertisement")
	}
	newRouter(t, plane.IPv6).deliver(gmp.Packet(&gmp.Solicitation{}, netip.MustParseAddr("2001:db8::1")), DropOffLink)
}

func TestRouterDiscovery(t *testing.T) {
	for _, family := range []plane.Family{plane.IPv4, plane.IPv6} {
		r := newRouter(t, family)
		expect := func(wait time.Duration, count int) {
			t.Helper()
			r.wait(wait)
			want := gmp.Advertisement{Interval: 20 * time.Second, QueryInterval: 125 * time.Second, Robustness: 2}
			got := take[*gmp.Advertisement](r)
			if len(got) != count || slices.ContainsFunc(got, func(a *gmp.Advertisement) bool { return *a != want }) {
				t.Fatalf("sent %v, want %d of %v", got, count, &want)
			}
		}
		r.hear(5, generalQuery())
		expect(4*time.Second, 3)
		expect(206*time.Second, 10)
		for range 100 {
			r.hear(21, &gmp.Solicitation{})
		}
		expect(2*time.Second, 1)
		expect(17*time.Second, 0)
		r.Stop(r.clock)
		r.collect()
		if len(take[*gmp.Termination](r)) != 1 {
			t.Error("no Termination")
		}
	}
}

func TestFailoverOfABondIsAdvertisedAndQueried(t *testing.T) {
	bothFamilies(t, func(r *router) {
		moved := r.link
		moved.Failovers++
		r.Configure(r.clock, moved, r.cfg)
		r.collect()
		atOnce := slices.Clone(r.sent)
		advertised := len(take[*gmp.Advertisement](r))
		r.sent = atOnce
		queried := len(take[*gmp.Query](r))
		r.wait(2 * maxAdvertisementDelay)
		if repeated := len(take[*gmp.Advertisement](r)); advertised != 1 || queried != 1 || repeated != 2 {
			r.t.Errorf("%d advertisements and %d queries at once, and %d advertisements soon after", advertised, queried, repeated)
		}
	})
}
