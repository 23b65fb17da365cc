package host

import (
	"cmp"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The netlink library knows nothing of nexthop objects, so routes are parsed here.

const (
	rtaNexthopID      = 30 // RTA_NH_ID
	sizeofNexthopMsg  = 8  // struct nhmsg
	sizeofGroupMember = 8  // struct nexthop_grp
	unusablePath      = unix.RTNH_F_DEAD | unix.RTNH_F_LINKDOWN
	sizeofViaFamily   = 2 // the family that leads RTA_VIA
)

// records walks a list whose elements begin with their length, as attributes
// and the paths of a multipath route both do.
func records(data []byte, headerSize int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(data) >= headerSize {
			length := int(binary.NativeEndian.Uint16(data))
			if length < headerSize || length > len(data) || !yield(data[:length]) {
				return
			}
			aligned := (length + unix.RTA_ALIGNTO - 1) &^ (unix.RTA_ALIGNTO - 1)
			data = data[min(aligned, len(data)):]
		}
	}
}

// attributes are the netlink attributes that follow a message's header.
type attributes []byte

// get returns nil for an absent attribute.
func (a attributes) get(kind uint16) []byte {
	for record := range records(a, unix.SizeofRtAttr) {
		if binary.NativeEndian.Uint16(record[2:])&nl.NLA_TYPE_MASK == kind {
			return record[unix.SizeofRtAttr:]
		}
	}
	return nil
}

func (a attributes) number(kind uint16) uint32 {
	if value := a.get(kind); len(value) == 4 {
		return binary.NativeEndian.Uint32(value)
	}
	return 0
}

func (a attributes) address(kind uint16) netip.Addr {
	address, _ := netip.AddrFromSlice(a.get(kind))
	return address
}

func (a attributes) gateway() netip.Addr {
	if via := a.get(unix.RTA_VIA); len(via) > sizeofViaFamily {
		address, _ := netip.AddrFromSlice(via[sizeofViaFamily:])
		return address
	}
	return a.address(unix.RTA_GATEWAY)
}

// parseRoute returns false for a route that has no bearing on RPF. If only its
// type is the reason, it has its Prefix all the same.
func (t *table) parseRoute(message []byte) (route candidate, ok bool) {
	if len(message) < unix.SizeofRtMsg {
		return route, false
	}
	header, values := nl.DeserializeRtMsg(message), attributes(message[unix.SizeofRtMsg:])
	if header.Table != unix.RT_TABLE_MAIN || header.Src_len != 0 || header.Tos != 0 || header.Flags&unix.RTM_F_CLONED != 0 {
		return route, false
	}
	destination := values.address(unix.RTA_DST)
	switch header.Family {
	case unix.AF_INET:
		destination = cmp.Or(destination, netip.IPv4Unspecified())
	case unix.AF_INET6:
		destination = cmp.Or(destination, netip.IPv6Unspecified())
	default:
		return route, false
	}
	if destination.IsMulticast() || destination.Is6() && destination.IsLinkLocalUnicast() {
		return route, false
	}
	route.Prefix = netip.PrefixFrom(destination, int(header.Dst_len))
	if !route.Prefix.IsValid() {
		return route, false
	}
	route.Preference, route.Metric = preference(header.Protocol), values.number(unix.RTA_PRIORITY)
	switch header.Type {
	case unix.RTN_UNICAST:
		route.NextHops = t.paths(header.Flags, values)
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_THROW:
		route.rejects = true
	default:
		return route, false
	}
	return route, true
}

// paths returns a route's live paths, sorted so that equal routes compare equal.
func (t *table) paths(flags uint32, values attributes) (hops []NextHop) {
	switch id, multipath := values.number(rtaNexthopID), values.get(unix.RTA_MULTIPATH); {
	case id != 0:
		object := t.nexthops[id]
		hops = slices.Clone(object.path)
		for _, member := range object.group {
			hops = append(hops, t.nexthops[member].path...)
		}
	case multipath != nil:
		for record := range records(multipath, unix.SizeofRtNexthop) {
			if header := nl.DeserializeRtNexthop(record); header.Flags&unusablePath == 0 {
				hops = append(hops, NextHop{int(header.Ifindex), attributes(record[unix.SizeofRtNexthop:]).gateway()})
			}
		}
	case flags&unusablePath == 0:
		hops = []NextHop{{int(values.number(unix.RTA_OIF)), values.gateway()}}
	}
	slices.SortFunc(hops, func(a, b NextHop) int {
		return cmp.Or(a.Gateway.Compare(b.Gateway), cmp.Compare(a.Index, b.Index))
	})
	return slices.Compact(hops)
}

// nexthopObject is a single path, a group of other objects, or neither (a blackhole).
type nexthopObject struct {
	path  []NextHop
	group []uint32
}

// addNexthop returns false if the object replaces another, which changes routes unannounced.
func (t *table) addNexthop(message []byte) bool {
	if len(message) < sizeofNexthopMsg {
		return false
	}
	values := attributes(message[sizeofNexthopMsg:])
	var object nexthopObject
	if index := values.number(unix.NHA_OIF); index != 0 {
		object.path = []NextHop{{int(index), values.address(unix.NHA_GATEWAY)}}
	}
	for group := values.get(unix.NHA_GROUP); len(group) >= sizeofGroupMember; group = group[sizeofGroupMember:] {
		object.group = append(object.group, binary.NativeEndian.Uint32(group))
	}
	id := values.number(unix.NHA_ID)
	old, existed := t.nexthops[id]
	t.nexthops[id] = object
	return !existed || slices.Equal(old.path, object.path) && slices.Equal(old.group, object.group)
}
