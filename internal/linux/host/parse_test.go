package host

import (
	"encoding/binary"
	"net/netip"
	"slices"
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

// FuzzNotifications reads a nexthop object and two routes.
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
		if object := parseNexthop(slices.Clip(nexthop)); len(object.path) > 1 || len(object.group) > len(nexthop)/sizeofGroupMember {
			t.Errorf("read %+v", object)
		}
		for _, message := range [][]byte{first, second} {
			route := parseRoute(slices.Clip(message))
			if route.Prefix != route.Prefix.Masked() || len(route.NextHops) > 0 && (!route.Prefix.IsValid() || route.rejects() || route.nexthopID != 0) {
				t.Errorf("read %+v", route)
			}
		}
	})
}
