package vpplab

import (
	"os"
	"os/exec"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// InstallService gives a guest what VPP's own packages would: the group vpp, and
// a vpp.service that runs as root with that group. It sets up the node's
// interfaces at each start. The result has no Process, and is not started.
func InstallService(l *lab.Lab, node *topology.Node) *VPP {
	l.T.Helper()
	if !guest.Inside() {
		l.T.Fatalf("VPP's service is installed only in a guest")
	}
	binary, err := exec.LookPath("vpp")
	l.Must(err)
	v := &VPP{lab: l, node: node, options: Options{Startup: "unix { gid vpp startup-config /etc/vpp/commands }"}, dir: "/run/vpp"}
	v.APISocket = v.path("api.sock")
	l.Must(os.MkdirAll("/etc/vpp", 0o755))
	for path, text := range map[string]string{
		"/etc/vpp/startup.conf":           v.startup(),
		"/etc/vpp/commands":               strings.Join(v.nodeCommands(), "\n") + "\n",
		"/etc/systemd/system/vpp.service": "[Service]\nExecStart=" + binary + " -c /etc/vpp/startup.conf\n",
	} {
		l.Must(os.WriteFile(path, []byte(text), 0o644))
	}
	l.Exec(node, "groupadd", "--force", "--system", "vpp")
	return v
}
