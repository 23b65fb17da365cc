package host

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// finder finds the main table's best route to an address that has a live path.
// The kernel's own answer is nearly always that, and takes microseconds.
type finder struct {
	ask   asker
	links []Link
	// ignored are the links whose paths count as dead.
	ignored map[int]bool
}

// errOtherTable says that a policy rule leads the kernel away from the main table.
var errOtherTable = errors.New("the route is not in the main table")

// find returns the zero Route if there is none.
func (f finder) find(address netip.Addr) (Route, error) {
	route, err := f.lookUp(address, 0)
	switch {
	case err != nil || !route.Prefix.IsValid():
		return Route{}, err
	case route.kind == unix.RTN_LOCAL:
		return f.connectedRoute(address), nil
	case route.table != unix.RT_TABLE_MAIN:
		return Route{}, errOtherTable
	case len(route.NextHops) > 0:
		return route.Route, nil
	}
	// By default the kernel keeps to a route whose links have lost their carrier,
	// though nothing can arrive that way. Each link's own best route shows the next.
	var best kernelRoute
	for _, link := range f.links {
		if !link.Enabled || f.ignored[link.Index] {
			continue
		}
		if route, err = f.lookUp(address, link.Index); err != nil {
			return Route{}, err
		}
		if route.table == unix.RT_TABLE_MAIN && len(route.NextHops) > 0 && route.beats(best) {
			best = route
		}
	}
	return best.Route, nil
}

// noRoute are the answers for an address without a route, with a blackhole, or with
// an unreachable or prohibited one, for a link that has just gone, and for want of IPv6.
var noRoute = []error{unix.ENETUNREACH, unix.EINVAL, unix.EHOSTUNREACH, unix.EACCES, unix.ENODEV, unix.ENETDOWN, unix.EOPNOTSUPP}

// lookUp is "ip route get fibmatch", by one link unless its index is zero.
func (f finder) lookUp(address netip.Addr, index int) (route kernelRoute, err error) {
	header := &nl.RtMsg{RtMsg: unix.RtMsg{
		Family: familyOf(address), Dst_len: uint8(address.BitLen()), Flags: unix.RTM_F_FIB_MATCH | unix.RTM_F_LOOKUP_TABLE,
	}}
	body := slices.Concat(header.Serialize(), nl.NewRtAttr(unix.RTA_DST, address.AsSlice()).Serialize())
	if index != 0 {
		body = append(body, nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(index))).Serialize()...)
	}
	err = f.ask(unix.RTM_GETROUTE, 0, body, func(message []byte) { route = parseRoute(message) })
	if slices.ContainsFunc(noRoute, func(answer error) bool { return errors.Is(err, answer) }) {
		return kernelRoute{}, nil
	} else if err != nil {
		return kernelRoute{}, err
	}
	return route, f.completePaths(&route)
}

func familyOf(address netip.Addr) uint8 {
	if address.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// completePaths leaves a route with its live paths, sorted so that equal routes compare equal.
func (f finder) completePaths(route *kernelRoute) (err error) {
	if route.nexthopID != 0 {
		route.NextHops, err = f.nexthopPaths(route.nexthopID)
	}
	route.NextHops = slices.DeleteFunc(route.NextHops, func(hop NextHop) bool { return f.ignored[hop.Index] })
	slices.SortFunc(route.NextHops, NextHop.compare)
	route.NextHops = slices.Compact(route.NextHops)
	return err
}

// nexthopPaths reads a nexthop object. The kernel deletes those that lose their carrier.
func (f finder) nexthopPaths(id uint32) ([]NextHop, error) {
	var object nexthopObject
	body := append(make([]byte, sizeofNexthopMsg), nl.NewRtAttr(unix.NHA_ID, nl.Uint32Attr(id)).Serialize()...)
	err := f.ask(unix.RTM_GETNEXTHOP, 0, body, func(message []byte) { object = parseNexthop(message) })
	if errors.Is(err, unix.ENOENT) { // its deletion has been announced
		return nil, nil
	}
	for _, member := range object.group {
		paths, memberErr := f.nexthopPaths(member)
		object.path, err = append(object.path, paths...), errors.Join(err, memberErr)
	}
	return object.path, err
}

// connectedRoute stands in for the main table's route to one of the host's own addresses.
func (f finder) connectedRoute(address netip.Addr) Route {
	for _, link := range f.links {
		for _, prefix := range link.Addresses {
			if prefix.Addr() == address && !prefix.IsSingleIP() && link.Running && !f.ignored[link.Index] {
				return Route{Prefix: prefix.Masked(), NextHops: []NextHop{{Index: link.Index}}}
			}
		}
	}
	return Route{}
}
