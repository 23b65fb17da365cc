package release

import (
	"context"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/plane"
)

const httpAddress = "127.0.0.1:9775"

// startLAN runs RFC 8775's Figure 2 on one version, with default timers and flows of every kind.
func startLAN(t *testing.T, v version, settings ...string) *drill.Drill {
	d := drill.New(t, settings...)
	d.Binary = v.binary
	d.Routers[0].Set(`http = %q`, httpAddress)
	d.AddFlows(6, 6)
	d.Begin(50, d.Routers...)
	d.Settle(d.Routers...)
	return d
}

func TestUpgradingEachRouterInTurnLosesNothing(t *testing.T) {
	for name, settings := range map[string][]string{
		"defaults":        nil,
		"standby and BFD": {drill.Standby, drill.BFD(400 * time.Millisecond)},
	} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, released, present version) {
				d := startLAN(t, released, settings...)
				d.Binary = present.binary
				// With the DR second, each version follows the other's list.
				for _, n := range []int{0, 2, 1} {
					router := d.Routers[n]
					d.Router(router).Stop()
					d.Start(router)
					d.AwaitShared(d.Routers...)
					if total := d.Listener.Total(d.Flows); total.Lost > 0 {
						t.Errorf("upgrading %s: %v", router, total)
					}
					d.Listener.Reset()
				}
			})
		})
	}
}

func TestCoverSavesTheFlowsOfAReleasedOwner(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		d := startLAN(t, released)
		old, upgraded := d.Routers[0], d.Routers[1:]
		d.Binary = present.binary
		for _, router := range upgraded {
			router.Interface(drill.LAN).Set("%s", drill.Cover(time.Second))
			d.Router(router).Stop()
			d.Start(router)
			d.AwaitShared(d.Routers...)
		}
		d.Until("the flows to be covered", func() bool { sum := d.CoverOf(upgraded...); return sum.Covered > 0 && sum.Waiting == 0 })
		d.Settle(d.Routers...)
		d.Router(old).Kill()
		d.AwaitShared(upgraded...)
		if total := d.Listener.Total(d.Flows); total.Lost+total.Duplicates+total.Reordered > 0 {
			t.Errorf("%v; %d out of order", total, total.Reordered)
		}
	})
}

func TestReleasedRoutersTakeTheirShareOfABalancedList(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		d := drill.New(t)
		channels, dr := d.AddLineUp(3, plane.IPv4, 0.03), d.Routers[2]
		dr.Interface(drill.LAN).Set(drill.Balanced)
		d.Binary = released.binary
		d.Join(d.Others(dr)...)
		d.Binary = present.binary
		d.Start(dr)
		d.Play(channels)
		d.Listener.AwaitSteady(d.Flows, lab.SharedBy(d.Routers...))
		d.AwaitEven(channels, 3)
		if total, balance := d.Listener.Total(d.Flows), d.LANOf(dr, plane.IPv4).Balance; total.Lost > 0 || balance.Rebalances == 0 {
			t.Errorf("%v, and the DR has %+v", total, balance)
		}
	})
}

// The requests that the release answers, on its control socket and over HTTP.
var (
	socketRequests = []string{
		"GET /summary", "GET /interfaces", "GET /neighbors", "GET /groups?groups=232.0.0.0/8", "GET /routes?limit=100", "GET /gdr",
		"GET /rp", "GET /bfd", "GET /counters", "GET /why?group=224.0.0.1", "GET /trace?groups=232.0.0.0/8&limit=1",
		"POST /reload", "POST /drain?timeout=30s", "POST /resume",
	}
	webRequests = []string{"GET /", "GET /healthz", "GET /readyz", "GET /status.json", "GET /metrics"}
)

// The commands are the release's, since its client may outlive an upgrade in a script or a container.
func TestRunningRouterAnswersAsTheReleaseDid(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, present version) {
		answers := func(v version) offer {
			d := startLAN(t, v, drill.BFD(time.Second))
			d.AwaitBFD(d.Routers...)
			o, router := offer{}, d.Router(d.Routers[0])
			for _, table := range []string{"interfaces", "neighbors", "groups", "routes", "gdr", "rp", "bfd", "counters"} {
				o.addKeys(t, "show "+table, router.Run("show", table, "--json"))
				run(t, "", released.binary, "show", table, "--socket", router.Socket)
			}
			o.addKeys(t, "plan", run(t, "", v.binary, "plan", "--candidates", "192.0.2.1,192.0.2.2", "--csv", released.dir+"/configs/flows.csv", "--each-flow", "--json"))
			for _, request := range webRequests {
				o.addAnswer(t, request, d.Namespace(router.Node).DialContext)
			}
			for _, request := range socketRequests {
				o.addAnswer(t, request, dialSocket(router))
			}
			return o
		}
		expectKept(t, answers(released), answers(present),
			"GET /metrics TYPE drlbrouter_flows gauge", "GET /metrics drlbrouter_bfd_up{interface,peer}",
			`GET /metrics drlbrouter_dropped_packets_total reason="ttl_expired"`, "show counters [].drops.not_owner", "POST /drain?timeout=30s .took_ns")
	})
}

type dialer func(ctx context.Context, network, address string) (net.Conn, error)

func dialSocket(router *lab.Router) dialer {
	return func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", router.Socket)
	}
}

func (o offer) addAnswer(t *testing.T, request string, dial dialer) {
	method, path, _ := strings.Cut(request, " ")
	asking, err := http.NewRequestWithContext(t.Context(), method, "http://"+httpAddress+path, nil)
	must(t, err)
	response, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(asking)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	switch {
	case response.StatusCode != http.StatusOK:
		t.Errorf("%s: %s: %s", request, response.Status, body)
	case path == "/metrics":
		o.addMetrics(request, string(body))
	case strings.HasPrefix(path, "/trace"): // its keys depend on the packet
	case response.Header.Get("Content-Type") == "application/json":
		o.addKeys(t, request, string(body))
	}
}

var (
	listIndex  = regexp.MustCompile(`\[\d+\]`)
	seriesLine = regexp.MustCompile(`^(drlbrouter_\w+)(?:\{(.*)\})? `)
	label      = regexp.MustCompile(`(\w+)="[^"]*"`)
	// passing are the keys that come and go with Asserts, Registers and the switch of trees.
	passing = regexp.MustCompile(`\.(assert_winner|register|diagnostic)$`)
)

func (o offer) addKeys(t *testing.T, name, document string) {
	walkJSON(t, []byte(document), func(path, value string) {
		if value != "null" && !passing.MatchString(path) {
			o.add(name, listIndex.ReplaceAllString(path, "[]"))
		}
	})
}

// addMetrics lists each metric's type and labels, and the words that name reasons and events.
func (o offer) addMetrics(name, text string) {
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "# TYPE drlbrouter_") {
			o.add(name, strings.TrimSpace(line[2:]))
		}
		series := seriesLine.FindStringSubmatch(line)
		if series == nil {
			continue
		}
		var labels []string
		for _, pair := range label.FindAllStringSubmatch(series[2], -1) {
			labels = append(labels, pair[1])
			if slices.Contains([]string{"reason", "event", "family"}, pair[1]) {
				o.add(name, series[1], pair[0])
			}
		}
		o.add(name, series[1]+"{"+strings.Join(labels, ",")+"}")
	}
}
