package vpp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"git.fd.io/govpp.git/api"
	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/interface_types"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/ip_types"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/plane"
)

// maxLinks keeps every entry within 255 paths, with room for other clients'.
// VPP overruns its buffer when it lists a longer one, as we ask it to after a crash.
const maxLinks = 240

// link is an interface in VPP. Its Port is NoPort unless it is configured.
type link struct {
	plane.Link
	// parent is index, unless this is a sub-interface.
	index, parent uint32
	mac           frame.MAC
	// tags are a sub-interface's VLAN tags, as on the wire.
	tags []byte
	bfd  bool
	// linuxTap is nil unless linux-cp shows the interface to Linux.
	linuxTap *link
}

// linkSet is all of VPP's interfaces at one time. Nobody changes one that is in use.
type linkSet struct {
	byIndex map[uint32]*link
	byName  map[string]*link
	byPort  map[plane.Port]*link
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

// readLinks lists VPP's interfaces, other than those with the given indexes.
func readLinks(c *client, configured []plane.Interface, leaveOut []uint32) (*linkSet, error) {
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
		if !slices.Contains(leaveOut, index) {
			l := newLink(d, cmp.Or(details[d.SupSwIfIndex], d))
			set.byIndex[index], set.byName[l.Name] = l, l
		}
	}
	var used []*link
	for n, i := range configured {
		l := set.byName[i.Name]
		if l == nil {
			continue
		}
		l.Port, l.bfd, set.byPort[i.Port] = i.Port, i.BFD, l
		used = append(used, l)
		if n >= maxLinks {
			l.Up, l.Waiting = false, fmt.Sprintf("only the first %d interfaces can be routed through VPP", maxLinks)
		}
	}
	if err := readLinuxTaps(c, set); err != nil {
		return nil, err
	}
	return set, readAddresses(c, used)
}

func newLink(d, parent *interfaces.SwInterfaceDetails) *link {
	l := &link{index: uint32(d.SwIfIndex), parent: d.SupSwIfIndex, mac: frame.MAC(parent.L2Address), tags: vlanTags(d)}
	l.Name, l.Driver = d.InterfaceName, plane.DriverVPP

	// The MTUs are of any payload, of IPv4 and of IPv6; zero is unset.
	const anyPayload, ipv4, ipv6 = 0, 1, 2
	mtu := cmp.Or(d.Mtu[anyPayload], parent.Mtu[anyPayload], uint32(parent.LinkMtu))
	l.MTU = min(int(cmp.Or(d.Mtu[ipv4], mtu)), int(cmp.Or(d.Mtu[ipv6], mtu)), largestInjection)

	switch {
	case d.Flags&parent.Flags&interface_types.IF_STATUS_API_FLAG_ADMIN_UP == 0:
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

// readAddresses completes the configured links, and sets down those that the router cannot use.
func readAddresses(c *client, links []*link) error {
	const (
		table4 = iota
		table6
		addresses4
		addresses6
		linkLocal
		questions
	)
	var requests []api.Message
	for _, l := range links {
		index := interface_types.InterfaceIndex(l.index)
		requests = append(requests,
			&interfaces.SwInterfaceGetTable{SwIfIndex: index}, &interfaces.SwInterfaceGetTable{SwIfIndex: index, IsIPv6: true},
			&ip.IPAddressDump{SwIfIndex: index}, &ip.IPAddressDump{SwIfIndex: index, IsIPv6: true},
			&ip.SwInterfaceIP6GetLinkLocalAddress{SwIfIndex: index})
	}
	replies, err := c.exchange(requests...)
	if err != nil {
		return err
	}
	for n, l := range links {
		answers := replies[n*questions:]
		for _, d := range listOf[*ip.IPAddressDetails](slices.Concat(answers[addresses4], answers[addresses6])) {
			l.Addresses = append(l.Addresses, decodePrefix(ip_types.Prefix(d.Prefix)))
		}
		for _, reply := range listOf[*ip.SwInterfaceIP6GetLinkLocalAddressReply](answers[linkLocal]) {
			if address := netip.AddrFrom16(reply.IP); reply.Retval == 0 && address.IsLinkLocalUnicast() {
				l.Addresses = append(l.Addresses, netip.PrefixFrom(address, 64))
			}
		}
		for _, reply := range listOf[*interfaces.SwInterfaceGetTableReply](slices.Concat(answers[table4], answers[table6])) {
			if reply.VrfID != 0 {
				l.Up, l.Waiting = false, fmt.Sprintf("it is in VPP's table %d, and only table 0 is routed", reply.VrfID)
			}
		}
		if l.mac == (frame.MAC{}) {
			l.Up, l.Waiting = false, "it is not an Ethernet interface"
		}
	}
	return nil
}
