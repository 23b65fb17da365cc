package operator

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

var screenshot = flag.String("screenshot", "", "save a PNG of the status page in this file")

func request(l *lab.Lab, node *topology.Node, method, path string) (code int, body string) {
	l.T.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: l.Namespace(node).DialContext, DisableKeepAlives: true}}
	asking, err := http.NewRequestWithContext(l.T.Context(), method, "http://"+httpAddress+path, nil)
	l.Must(err)
	response, err := client.Do(asking)
	l.Must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	l.Must(err)
	return response.StatusCode, string(text)
}

func TestMetricsAreCleanAndHaveNoSeriesForEachFlow(t *testing.T) {
	promtool := lab.NeedOneOf(t, "promtool")
	d, r1 := shared(t)
	_, metrics := request(d.Lab, r1.Node, http.MethodGet, "/metrics")
	expectLine(t, metrics, `drlbrouter_owned_flows{family="IPv4",interface="lan0"}`, "2")
	expectLine(t, metrics, `drlbrouter_gdr_candidates{family="IPv6",interface="lan0"}`, "3")
	expectLine(t, metrics, fmt.Sprintf(`drlbrouter_bfd_up{interface="lan0",peer=%q}`, lanAddress(d, "r2")), "1")
	expectLine(t, metrics, fmt.Sprintf(`drlbrouter_gdr_load_bps{family="IPv4",interface="lan0",router=%q}`, lanAddress(d, "r2")))
	for _, flow := range d.Flows {
		if strings.Contains(metrics, flow.Group.String()) {
			t.Errorf("%v has a series", flow)
		}
	}
	check := exec.CommandContext(t.Context(), promtool, "check", "metrics")
	check.Stdin = strings.NewReader(metrics)
	if output, err := check.CombinedOutput(); err != nil || len(output) > 0 {
		t.Errorf("promtool: %v\n%s", err, output)
	}
}

func TestReadinessFollowsADrainAndHTTPChangesNothing(t *testing.T) {
	d, r1 := shared(t)
	stuck, err := d.Namespace(r1.Node).DialContext(t.Context(), "tcp", httpAddress)
	d.Must(err)
	defer stuck.Close()
	_, err = stuck.Write([]byte("GET /met"))
	d.Must(err)

	expect := func(method, path string, want int) {
		t.Helper()
		if code, body := request(d.Lab, r1.Node, method, path); code != want {
			t.Errorf("%s %s: %d %s", method, path, code, body)
		}
	}
	expect(http.MethodPost, "/drain", http.StatusMethodNotAllowed)
	expect(http.MethodGet, "/drain", http.StatusNotFound)
	expect(http.MethodGet, "/readyz", http.StatusOK)
	r1.Run("drain")
	expect(http.MethodGet, "/readyz", http.StatusServiceUnavailable)
	expect(http.MethodGet, "/healthz", http.StatusOK)
	r1.Run("resume")
	expect(http.MethodGet, "/readyz", http.StatusOK)
}

// page is the status page in a browser that runs in the router's namespace.
type page struct {
	*drill.Drill
	ctx context.Context
}

func openPage(d *drill.Drill, r *lab.Router, browser, nsenter string) page {
	d.T.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(browser), chromedp.NoSandbox,
		chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			cmd.Path, cmd.Args = nsenter, append([]string{nsenter, fmt.Sprintf("--net=/proc/%d/ns/net", r.PID())}, cmd.Args...)
		}))
	ctx, giveUp := context.WithTimeout(context.Background(), 3*time.Minute)
	d.T.Cleanup(giveUp)
	ctx, closeBrowser := chromedp.NewExecAllocator(ctx, options...)
	d.T.Cleanup(closeBrowser)
	ctx, closeTab := chromedp.NewContext(ctx)
	d.T.Cleanup(closeTab)
	d.Must(chromedp.Do(ctx, chromedp.EmulateViewport(1200, 860), chromedp.Navigate("http://"+httpAddress+"/")))
	return page{d, ctx}
}

func (p page) texts(expression string) []string {
	p.T.Helper()
	texts, err := chromedp.Run(p.ctx, chromedp.Evaluate[[]string](expression))
	p.Must(err)
	return texts
}

// await waits for an element whose text, with white space folded, contains the wanted one.
func (p page) await(selector, wanted string) {
	p.T.Helper()
	p.Wait(fmt.Sprintf("%q in %s", wanted, selector), func() error {
		texts := p.texts(fmt.Sprintf(`[...document.querySelectorAll(%q)].map(e => e.innerText.replace(/\s+/g, " "))`, selector))
		if slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(text, wanted) }) {
			return nil
		}
		return fmt.Errorf("it has %q", texts)
	})
}

func TestStatusPageDrawsTheLANLiveInChromium(t *testing.T) {
	browser, nsenter := lab.NeedOneOf(t, "chromium", "chromium-browser", "google-chrome"), lab.NeedOneOf(t, "nsenter")
	d, r1 := shared(t)
	p := openPage(d, r1, browser, nsenter)
	p.await(".router.self", lanAddress(d, "r1")+" GDR 2 flows this router")
	p.await(".router", lanAddress(d, "r3")+" DR, GDR 2 flows BFD up")
	p.await("#flows tr", "lan0: "+lanAddress(d, "r1")+" (forwarding)")
	p.await(".router .load", "kbit/s")
	p.await("#interfaces tr", "kbit/s")
	p.await("#interfaces tr", "other_forwarder")
	if *screenshot != "" {
		image, err := chromedp.Run(p.ctx, chromedp.CaptureScreenshot())
		d.Must(err)
		d.Must(os.WriteFile(*screenshot, image, 0o644))
	}

	d.Router(d.Routers[2]).Stop()
	p.await(".router", lanAddress(d, "r2")+" DR, GDR 3 flows")

	d.Figure.Shared.Set(drill.Balanced)
	r1.Reload()
	d.Router(d.Routers[1]).Reload()
	heavy := d.Figure.Source.SSMFlows(plane.IPv4, 7)[6:]
	d.Listener.Join(heavy...)
	d.Send(heavy, lab.Traffic{Size: 1400})
	p.await(".obstacle", "no list can split a flow")
	r1.AwaitOutput("no list can split a flow", "show", "gdr")
	_, metrics := request(d.Lab, r1.Node, http.MethodGet, "/metrics")
	expectLine(t, metrics, `drlbrouter_balance_obstacles{family="IPv4",interface="lan0"}`, "1")

	const markup = "<img>x"
	r1.Node.Set(`interface = [{name = "up0"}, {name = "lan0"}, {name = %q}]`, markup)
	r1.Reload()
	p.await("#interfaces tr", markup)
	if images := p.texts(`[...document.images].map(e => e.outerHTML)`); len(images) > 0 {
		t.Errorf("an interface's name became %q", images)
	}
	for _, address := range p.texts(`performance.getEntriesByType("resource").map(e => e.name)`) {
		if !strings.HasPrefix(address, "http://"+httpAddress+"/") {
			t.Errorf("the page loads %s", address)
		}
	}
	r1.Kill()
	p.await("#summary", "does not answer")
}

func TestStandingInIsLoggedCountedAndOnThePage(t *testing.T) {
	browser, nsenter := lab.NeedOneOf(t, "chromium", "chromium-browser", "google-chrome"), lab.NeedOneOf(t, "nsenter")
	t.Parallel()
	d := drill.NewSwitched(t, `drlb = {source_mask = "0.0.0.0", source_mask6 = "::"}`)
	dr := d.Routers[2]
	dr.Set(`http = %q`, httpAddress)
	d.AddFlows(6, 0)
	d.Begin(50, d.Routers...)
	d.Settle(d.Routers...)
	d.SilenceUplink(d.Routers[0])
	d.AwaitShared(d.Others(d.Routers[0])...)

	d.Router(dr).AwaitLog("an owner does not deliver")
	d.Router(dr).AwaitOutput("standing in for "+lanAddress(d, "r1"), "show", "routes")
	d.Router(dr).AwaitOutput("because their owners do not: 2.", "show", "gdr")
	_, metrics := request(d.Lab, dr, http.MethodGet, "/metrics")
	expectLine(t, metrics, `drlbrouter_standing_in_flows{family="IPv4",interface="lan0"}`, "2")
	p := openPage(d, d.Router(dr), browser, nsenter)
	p.await("#flows tr", "lan0: "+lanAddress(d, "r1")+" (does not deliver; this router stands in)")
	p.await("#interfaces tr", "it stands in for owners that do not deliver")
}

func TestCoverIsShownCountedAndOnThePage(t *testing.T) {
	browser, nsenter := lab.NeedOneOf(t, "chromium", "chromium-browser", "google-chrome"), lab.NeedOneOf(t, "nsenter")
	t.Parallel()
	d := drill.NewPair(t, drill.Cover(time.Second))
	standby, owner := d.Routers[0], d.Routers[1]
	standby.Set(`http = %q`, httpAddress)
	d.AddFlows(4, 0)
	d.Begin(50, d.Routers...)
	d.AwaitShared(d.Routers...)
	d.AwaitCovered(d.Routers...)
	its, _ := d.Split(owner)
	r, group, source := d.Router(standby), its[0].Group.String(), its[0].Source.String()
	expectWhy := func(want string) {
		t.Helper()
		if text, _ := r.Try("why", group, source); !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
			t.Errorf("why does not say %q:\n%s", want, text)
		}
	}
	r.AwaitOutput("covering "+lanAddress(d, "r2"), "show", "routes")
	r.AwaitOutput("Cover of 1s: flows covered 2, waiting 0, without room 0", "show", "gdr")
	r.AwaitOutput("a copy is held for lan0", "trace", group, "--count", "4")
	expectWhy("this one is its standby, and covers it")
	_, metrics := request(d.Lab, standby, http.MethodGet, "/metrics")
	expectLine(t, metrics, `drlbrouter_cover_flows{family="IPv4",interface="lan0",state="covered"}`, "2")
	p := openPage(d, r, browser, nsenter)
	p.await("#flows tr", "lan0: "+lanAddress(d, "r2")+" (covered by this router)")
	p.await(".cover", "This router covers 2 flows for 1000 ms")

	d.Router(owner).Kill()
	d.AwaitShared(standby)
	r.AwaitOutput("cover saved ", "show", "routes")
	expectWhy("cover has saved")
	p.await("#flows tr", "cover saved ")
	_, metrics = request(d.Lab, standby, http.MethodGet, "/metrics")
	expectLine(t, metrics, `drlbrouter_cover_takeovers_total{family="IPv4",interface="lan0"}`, "2")
}
