package drill

import (
	"syscall"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Uplink is the name of each last hop's interface towards the core.
const Uplink = "up0"

// NewSwitched is New with a switch in each uplink, which SilenceUplink needs.
func NewSwitched(t lab.T, settings ...string) *Drill {
	t.Helper()
	f := topology.Figure2(3)
	for _, router := range f.LastHops {
		router.Interface(Uplink).Link.LAN = true
	}
	return newOn(t, f, f.Core, settings)
}

// SilenceUplink stops a router's uplink, and leaves its carrier and the routes as they are.
func (d *Drill) SilenceUplink(router *topology.Node) { d.Cut(router.Interface(Uplink)) }

// Freeze stops a router's process, whose links stay up, and Thaw lets it go on.
func (d *Drill) Freeze(router *topology.Node) { d.Router(router).Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (d *Drill) Thaw(router *topology.Node) { d.Router(router).Signal(syscall.SIGCONT) }
