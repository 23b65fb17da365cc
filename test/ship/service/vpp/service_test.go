// Package vpp_test runs the packaged service on a real VPP, under systemd in a guest.
package vpp_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
	"github.com/drlbrouter/drlbrouter/plane"
	"github.com/drlbrouter/drlbrouter/test/ship/service"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestServiceByTheManual(t *testing.T) {
	const checkout, cleaner = "../../../..", "drlbrouter-vpp-clean"
	if err := vpplab.Available(); err != nil {
		t.Skip(err)
	}
	if service.RunInGuest(t, checkout) {
		return
	}
	m := service.Install(t)
	v := vpplab.InstallService(m.Lab, m.Node)
	m.Shell("cp %s/configs/vpp.toml %s", checkout, service.ConfigPath)
	flows := slices.Concat(m.Source.SSMFlows(plane.IPv4, 1), m.Source.SSMFlows(plane.IPv6, 1))
	listener := m.Listen(m.Listener, flows...)
	m.Send(flows, lab.Traffic{Rate: 5})
	expectNothingLeft := func() {
		t.Helper()
		if left := v.Footprint(); strings.Contains(left, "drlbrouter") || strings.Contains(left, "8775") || strings.Contains(left, flows[0].Group.String()) {
			t.Errorf("VPP still has\n%s", left)
		}
		listener.AwaitSilence(flows, time.Second)
	}

	m.FollowManual(checkout, "## The service with VPP")
	listener.Await(flows)
	m.Shell("systemctl reload drlbrouter; systemctl restart vpp")
	listener.Await(flows)
	if sockets := m.Shell("ss --unix --all --memory src /run/vpp/punt.sock"); !strings.Contains(sockets, "tb4194304") {
		t.Errorf("the punt socket's buffer is not enlarged:\n%s", sockets)
	}
	m.Shell("systemctl stop drlbrouter")
	expectNothingLeft()
	m.Shell("systemctl reset-failed; systemctl restart drlbrouter")
	listener.Await(flows)

	m.Crash()
	m.AwaitProperty("drlbrouter", "NRestarts", "1")
	m.Until("the new router to inherit", func() bool {
		return strings.Contains(m.Shell("journalctl --unit drlbrouter --output cat"), "inherited_entries=2")
	})
	m.Shell("systemctl start %s", cleaner) // as systemd does between restarts, from version 254
	if started := m.Property(cleaner, "ExecMainStartTimestampMonotonic"); started != "0" {
		t.Error("VPP was cleaned between restarts")
	}
	listener.Await(flows)

	m.Shell("echo mistake >>%s", service.ConfigPath)
	m.Crash()
	m.Until("systemd to give up, and VPP to be cleaned", func() bool {
		m.Sleep(time.Second)
		return strings.Contains(m.Shell("journalctl --unit %s --output cat", cleaner), "flows removed: 2")
	})
	m.AwaitProperty("drlbrouter", "ActiveState", "failed")
	expectNothingLeft()
}
