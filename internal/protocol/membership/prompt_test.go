package membership

import (
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestPromptQueriesGoOnWhileThePortMayBeBlocked(t *testing.T) {
	r := newRouter(t, plane.IPv4)
	for elapsed := time.Duration(0); elapsed < 30*time.Second; elapsed += 2 * time.Second {
		if r.wait(2 * time.Second); len(take[*gmp.Query](r)) == 0 {
			t.Fatalf("no query in the two seconds from %v", elapsed)
		}
	}
	r.wait(longestBlock)
	r.sent = nil
	if r.wait(time.Minute); len(take[*gmp.Query](r)) > 0 {
		t.Error("a link with no host is asked without end")
	}
}

func TestSpecificQueriesDoNotPutOffTheTakeOver(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(5, generalQuery())
		r.wait(100 * time.Second)
		specific := generalQuery()
		specific.Group = r.ssm
		r.hear(5, specific)
		r.expectQueryAfter(155*time.Second, time.Second)
	})
}

func TestAQuerierThatIsKnownToBeGoneIsReplacedAtOnce(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.hear(5, generalQuery())
		r.RouterWent(r.clock, r.host(7))
		r.expectQuerier(5)
		r.RouterWent(r.clock, r.host(5))
		r.expectQuerier(self)
	})
}

func TestTheQuerierAsksForANewcomerThatDoesNotAsk(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.RouterCame(r.clock)
		r.expectQueryAfter(introductionDelay, time.Second)
		for range 100 {
			r.RouterCame(r.clock)
			r.report(21, gmp.IsExclude, "")
			r.wait(100 * time.Millisecond)
		}
		if queries := take[*gmp.Query](r); len(queries) > 10 {
			r.t.Errorf("100 newcomers in ten seconds drew %d queries", len(queries))
		}
	})
}

func TestListenersOutliveAFlapButNotTheirTimers(t *testing.T) {
	bothFamilies(t, func(r *router) {
		r.report(21, gmp.IsExclude, "a")
		for _, step := range []struct {
			down time.Duration
			want string
		}{{time.Second, "* -a"}, {gmi, ""}} {
			clear(r.wanted)
			r.clock = r.clock.Add(step.down)
			r.Resume(r.clock, r.link, r.cfg)
			r.collect()
			r.expect(step.want)
		}
	})
}

func TestARouterThatMayNotQueryIsInformedByAnothersQuery(t *testing.T) {
	r := newRouter(t, plane.IPv4, func(c *Config) { c.Querier = false })
	r.wait(time.Minute)
	r.hear(5, generalQuery())
	if r.wait(10 * time.Second); r.Informed() {
		t.Error("it counts as informed while hosts may still answer")
	}
	if r.wait(minResponse); !r.Informed() {
		t.Error("it is not informed after they have")
	}
}
