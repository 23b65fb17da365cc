package host

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func attribute(kind int, value ...[]byte) []byte {
	return nl.NewRtAttr(kind, slices.Concat(value...)).Serialize()
}

func routeMessage(prefix string, values ...[]byte) []byte {
	p := netip.MustParsePrefix(prefix)
	header := nl.NewRtMsg()
	header.Family, header.Dst_len = uint8(nl.GetIPFamily(p.Addr().AsSlice())), uint8(p.Bits())
	return slices.Concat(header.Serialize(), attribute(unix.RTA_DST, p.Addr().AsSlice()), slices.Concat(values...))
}

// FuzzNotifications applies a nexthop object and two routes, and takes the routes away again.
func FuzzNotifications(f *testing.F) {
	one, gateway := binary.NativeEndian.AppendUint32(nil, 1), []byte{192, 0, 2, 2}
	path := &nl.RtNexthop{RtNexthop: unix.RtNexthop{Ifindex: 2}, Children: []nl.NetlinkRequestData{nl.NewRtAttr(unix.RTA_GATEWAY, gateway)}}
	object := slices.Concat(make([]byte, sizeofNexthopMsg), attribute(unix.NHA_ID, one))
	f.Add(slices.Concat(object, attribute(unix.NHA_OIF, one), attribute(unix.NHA_GATEWAY, gateway)),
		routeMessage("203.0.113.0/24", attribute(rtaNexthopID, one)),
		routeMessage("203.0.113.0/24", attribute(unix.RTA_PRIORITY, one), attribute(unix.RTA_MULTIPATH, path.Serialize(), path.Serialize())))
	f.Add(slices.Concat(object, attribute(unix.NHA_GROUP, one, one)),
		routeMessage("2001:db8::/32", attribute(rtaNexthopID, one)),
		routeMessage("0.0.0.0/0", attribute(unix.RTA_OIF, one), attribute(unix.RTA_VIA, make([]byte, sizeofViaFamily+16))))

	f.Fuzz(func(t *testing.T, nexthop, first, second []byte) {
		m := &Monitor{routes: newTable(), stale: map[netip.Prefix]struct{}{}}
		apply := func(kind uint16, data []byte) bool {
			return m.applyToRoutes(syscall.NetlinkMessage{Header: syscall.NlMsghdr{Type: kind}, Data: slices.Clip(data)})
		}
		apply(unix.RTM_NEWADDR, first)
		apply(unix.RTM_NEWNEXTHOP, nexthop)
		understood := apply(unix.RTM_NEWROUTE, first) && apply(unix.RTM_NEWROUTE, second)
		set, _ := m.TakeRoutes()
		for _, route := range set {
			if !route.Prefix.IsValid() || route.Prefix.Addr().IsMulticast() || len(slices.Compact(slices.Clone(route.NextHops))) != len(route.NextHops) {
				t.Errorf("reported %+v", route)
			}
		}
		if understood && apply(unix.RTM_DELROUTE, first) && apply(unix.RTM_DELROUTE, second) && len(m.routes.candidates) != 0 {
			t.Errorf("%+v is left", m.routes.candidates)
		}
	})
}
