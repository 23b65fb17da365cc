package vpp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/interface_types"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// link is an interface in VPP. Its Port is NoPort unless it is configured.
type link struct {
	plane.Link
	// parent is index, unless this is a sub-interface.
	index, parent uint32
	mac           frame.MAC
	// tags are a sub-interface's VLAN tags, as on the wire.
	tags []byte
	bfd  bool
	// enabled says that it is set up, and excluded that it cannot be routed, up or not.
	enabled, excluded bool
	// linuxTap is nil unless linux-cp shows the interface to Linux.
	linuxTap *link
}

func (l *link) isEthernet() bool { return l.mac != frame.MAC{} }

func (l *link) exclude(reason string) { l.Up, l.Waiting, l.excluded = false, reason, true }

// linkSet is all of VPP's interfaces at one time. Nobody changes one that is in use.
type linkSet struct {
	byIndex map[uint32]*link
	byName  map[string]*link
	byPort  map[plane.Port]*link
	// local are the addresses of the interfaces in table 0, in no order.
	local []netip.Addr
}

// upIndexes returns the interfaces that paths may name.
func (s *linkSet) upIndexes() map[plane.Port]uint32 {
	indexes := make(map[plane.Port]uint32, len(s.byPort))
	for port, l := range s.byPort {
		if l.Up {
			indexes[port] = l.index
		}
	}
	return indexes
}

// inputIndexes includes those that are down, since each change of a path costs VPP memory.
func (s *linkSet) inputIndexes() (indexes []uint32) {
	for _, l := range s.byPort {
		if !l.excluded {
			indexes = append(indexes, l.index)
		}
	}
	return indexes
}

// linkReader reads the links at each poll, and remembers what is dear to ask.
type linkReader struct {
	addresses addressReader
	linuxTaps linuxTapReader
}

// read lists VPP's interfaces, other than those that it has announced as deleted.
func (r *linkReader) read(c *client, configured []plane.Interface, events linkEvents) (*linkSet, error) {
	listed, err := dump[*interfaces.SwInterfaceDetails](c, &interfaces.SwInterfaceDump{SwIfIndex: interface_types.InterfaceIndex(noIndex)})
	if err != nil {
		return nil, err
	}
	set := &linkSet{byIndex: map[uint32]*link{}, byName: map[string]*link{}, byPort: map[plane.Port]*link{}}
	details := map[uint32]*interfaces.SwInterfaceDetails{}
	for _, d := range listed {
		details[uint32(d.SwIfIndex)] = d
	}
	for index, d := range details {
		if !slices.Contains(events.deleted, index) {
			l := newLink(d, cmp.Or(details[d.SupSwIfIndex], d))
			set.byIndex[index], set.byName[l.Name] = l, l
		}
	}
	for n, i := range configured {
		l := set.byName[i.Name]
		if l == nil {
			continue
		}
		l.Port, l.bfd, set.byPort[i.Port] = i.Port, i.BFD, l
		if n >= plane.MaxVPPInterfaces {
			l.exclude(fmt.Sprintf("only the first %d interfaces can be routed through VPP", plane.MaxVPPInterfaces))
		}
	}
	if err := r.linuxTaps.read(c, set); err != nil {
		return nil, err
	}
	return set, r.addresses.read(c, set, events.changed)
}

func newLink(d, parent *interfaces.SwInterfaceDetails) *link {
	l := &link{index: uint32(d.SwIfIndex), parent: d.SupSwIfIndex, mac: frame.MAC(parent.L2Address), tags: vlanTags(d)}
	l.Name, l.Driver = d.InterfaceName, plane.DriverVPP

	// The MTUs are of any payload, of IPv4 and of IPv6; zero is unset.
	const anyPayload, ipv4, ipv6 = 0, 1, 2
	mtu := cmp.Or(d.Mtu[anyPayload], parent.Mtu[anyPayload], uint32(parent.LinkMtu))
	l.Broadcast = l.isEthernet()
	l.MTU = min(int(cmp.Or(d.Mtu[ipv4], mtu)), int(cmp.Or(d.Mtu[ipv6], mtu)), largestInjection)

	l.enabled = d.Flags&interface_types.IF_STATUS_API_FLAG_ADMIN_UP != 0
	switch {
	case !l.enabled || parent.Flags&interface_types.IF_STATUS_API_FLAG_ADMIN_UP == 0:
		l.Waiting = "it is set down in VPP"
	case d.Flags&interface_types.IF_STATUS_API_FLAG_LINK_UP == 0:
		l.Waiting = "it has no carrier"
	default:
		l.Up = true
	}
	return l
}

func vlanTags(d *interfaces.SwInterfaceDetails) (tags []byte) {
	tagType := frame.TypeVLAN
	if d.SubIfFlags&interface_types.SUB_IF_API_FLAG_DOT1AD != 0 {
		tagType = frame.TypeServiceVLAN
	}
	for _, id := range []uint16{d.SubOuterVlanID, d.SubInnerVlanID}[:min(d.SubNumberOfTags, 2)] {
		tags = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(tags, tagType), id)
		tagType = frame.TypeVLAN
	}
	return tags
}
