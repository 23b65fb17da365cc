package vpp

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"git.fd.io/govpp.git/binapi/interface_types"

	"github.com/drlbrouter/drlbrouter/plane"
)

// logBook keeps a plane's log.
type logBook struct {
	recorder
	text string
}

func (b *logBook) Write(line []byte) (int, error) {
	b.note(func() { b.text += string(line) })
	return len(line), nil
}

func (b *logBook) count(text string) (n int) {
	b.note(func() { n = strings.Count(b.text, text) })
	return n
}

func startLogging(t *testing.T, v *fakeVPP) (*rig, *logBook) {
	book := &logBook{}
	return start(t, v, Options{Log: slog.New(slog.NewTextHandler(book, nil))}), book
}

func (r *rig) awaitDrops(port plane.Port, want string) {
	r.t.Helper()
	eventually(r.t, "drops", want, func() string {
		var drops []string
		for _, d := range r.PortCounters(port).Drops {
			if d.Packets > 0 {
				drops = append(drops, fmt.Sprint(d.Reason, "=", d.Packets))
			}
		}
		return strings.Join(drops, " ")
	})
}

func TestHeapIsWarnedOfInGoodTime(t *testing.T) {
	v := newVPP(t)
	v.gauges["/mem/main heap/total"] = 1000
	r, log := startLogging(t, v)
	for _, step := range []struct {
		used     uint64
		warnings int
		shown    bool
	}{{740, 0, false}, {750, 1, true}, {740, 1, true}, {760, 1, true}, {910, 2, true}, {100, 2, false}} {
		v.with(func() { v.gauges["/mem/main heap/used"] = step.used })
		eventually(t, "use, warnings and what is shown", fmt.Sprint(step.used, step.warnings, step.shown), func() string {
			return fmt.Sprint(r.Usage().HeapUsed, log.count("heap is running out"), strings.Contains(r.link(lan0).Warning, "heap is running out"))
		})
	}
}

func TestWhatVPPDropsIsCountedByCause(t *testing.T) {
	const unsent = "/err/ip4-udp-punt-socket/Socket TX error"
	v := newVPP(t)
	v.gauges[unsent] = 1000 // while no router ran
	r, log := startLogging(t, v)
	v.with(func() {
		v.gauges[unsent] += 3
		v.gauges["/err/ip6-udp-punt-socket/Socket TX error"] = 4
		v.gauges["/err/punt-socket-rx/buffer allocation failure"] = 2
	})
	r.punt(99, nil, datagram(flow4, 1, "from an interface that has not been read yet"))
	r.punt(4, nil, []byte("from an interface that is not configured"))
	r.awaitDrops(plane.NoPort, "malformed=1 punt_socket_full=7 injection_failed=2 unknown_interface=1")
	r.awaitDrops(up0, "in_vpp=7 receive_overrun=3 receive_error=4 output_error=5")
	eventually(t, "the cure", 1, func() int { return log.count("drlbrouter vpp prepare") })
}

func TestUnreadableStatisticsAreShown(t *testing.T) {
	v := newVPP(t)
	v.statisticsErr = errors.New("busy")
	r := start(t, v, Options{})
	warning := func() string { return r.link(lan0).Warning }
	eventually(t, "the warning", "VPP's statistics cannot be read, so flows look idle: busy", warning)
	v.with(func() { v.statisticsErr = nil })
	eventually(t, "the warning", "", warning)
}

func TestFailedWriteIsLoggedWithItsCause(t *testing.T) {
	r, log := startLogging(t, newVPP(t))
	must(t, r.vpp.punt.Close())
	r.Send(hello(neighbor, lan0))
	eventually(t, "the log", 1, func() int { return log.count(`cannot write to VPP's punt socket" reason="connection refused`) })
}

func TestRefusalsAreCountedBackedOffAndReturned(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	r.vpp.with(func() { r.vpp.refuse = true })
	r.install(serving(flow4, lan0))
	eventually(t, "refusals", true, func() bool { return r.Usage().RefusedCalls >= 3 })
	eventually(t, "a longer wait than the first", true, func() bool {
		r.table.mu.Lock()
		defer r.table.mu.Unlock()
		return len(r.table.refused) == 1 && time.Until(r.table.refused[0].retryAt) > pollInterval
	})
	r.vpp.with(func() { r.vpp.refuse, r.vpp.refuseFlows = false, true })
	if err := r.Close(); err == nil || !strings.Contains(err.Error(), flow4.String()) {
		t.Errorf("an entry stays, and Close returns %v", err)
	}
}

// VPP leaks for each path in each call.
func TestNoPathIsSentWithoutNeed(t *testing.T) {
	r := start(t, newVPP(t), Options{})
	expect := func(what string, paths int, action func()) {
		t.Helper()
		r.vpp.with(func() { r.vpp.history = nil })
		action()
		r.awaitPolls(2, configured)
		r.settle()
		r.vpp.with(func() {
			sent := 0
			for _, call := range r.vpp.history {
				sent += len(call.Route.Paths)
			}
			if sent != paths {
				t.Errorf("%s: %d paths in %d calls, want %d", what, sent, len(r.vpp.history), paths)
			}
		})
	}
	expect("a new flow", 2, func() { r.install(serving(flow4, lan0)) })
	expect("the same again", 0, func() { r.install(serving(flow4, lan0)) })
	expect("a flap of its output", 1, func() { r.vpp.with(func() { r.vpp.announce(indexOf[lan0], false) }) })
	expect("another link's loss of carrier", 0, func() {
		r.vpp.with(func() { r.vpp.links[indexOf[lan1]].details.Flags = interface_types.IF_STATUS_API_FLAG_ADMIN_UP })
	})
	expect("its end", 2, func() { r.Update(nil, []plane.Flow{flow4}) })
	if counted, made := r.Usage().MrouteCalls, r.vpp.count("ip_mroute_add_del"); counted != uint64(made) {
		t.Errorf("%d calls are counted of %d", counted, made)
	}
}
