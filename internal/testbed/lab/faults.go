package lab

import (
	"fmt"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Cut silently drops all frames to and from the parts' interfaces, whose carrier
// stays up. That takes a switch, so set LAN on a link that is to be cut.
func (l *Lab) Cut(parts ...topology.Part) {
	l.T.Helper()
	for _, i := range l.interfaces(parts) {
		l.attach(i, "")
	}
}

// Partition splits a LAN: the given interfaces reach only one another.
func (l *Lab) Partition(side ...*topology.Interface) {
	l.T.Helper()
	name := fmt.Sprint("side", l.link(l.FarEnd(side[0])).Attrs().Index)
	if _, err := l.switches.LinkByName(name); err != nil {
		l.addBridge(name, side[0].Link)
	}
	for _, i := range side {
		l.attach(i, name)
	}
}

// Mend undoes Cut and Partition.
func (l *Lab) Mend(parts ...topology.Part) {
	l.T.Helper()
	for _, i := range l.interfaces(parts) {
		l.attach(i, bridgeName(i.Link))
	}
}

// attach moves an interface's switch port to a bridge, or to none.
func (l *Lab) attach(i *topology.Interface, bridge string) {
	l.T.Helper()
	if !i.Link.LAN {
		l.T.Fatalf("%s is on a cable, with no switch to cut it at: set its Link.LAN, or use Unplug", i)
	}
	index := 0
	if bridge != "" {
		index = l.link(l.switches, bridge).Attrs().Index
	}
	l.Must(l.switches.LinkSetMasterByIndex(l.link(l.FarEnd(i)), index))
}

// Unplug takes an interface's carrier away, by setting its far end down.
func (l *Lab) Unplug(i *topology.Interface) {
	l.T.Helper()
	far, name := l.FarEnd(i)
	l.Must(far.LinkSetDown(l.link(far, name)))
}

// Plug undoes Unplug, and restores the routes of the whole topology.
func (l *Lab) Plug(i *topology.Interface) {
	l.T.Helper()
	l.plug(i)
	l.Reroute()
}

// Delete removes an interface, and with it the other end of a cable.
func (l *Lab) Delete(i *topology.Interface) {
	l.T.Helper()
	l.Must(l.namespaces[i.Node].LinkDel(l.Link(i)))
}

// Create undoes Delete, under a new index, and restores the routes of the whole topology.
func (l *Lab) Create(i *topology.Interface) {
	l.T.Helper()
	l.addVeth(i)
	l.Reroute()
}

func (l *Lab) interfaces(parts []topology.Part) []*topology.Interface {
	var within []*topology.Interface
	for _, link := range l.Topology.Links {
		for _, i := range link.Interfaces {
			if i.Within(parts) {
				within = append(within, i)
			}
		}
	}
	return within
}
