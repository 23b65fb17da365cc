package vpp

import (
	"net/netip"

	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/bfd"
	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/ip_types"
	"git.fd.io/govpp.git/binapi/lcp"
	"git.fd.io/govpp.git/binapi/memclnt"
	"git.fd.io/govpp.git/binapi/punt"
	"git.fd.io/govpp.git/binapi/udp"
	"git.fd.io/govpp.git/binapi/vpe"

	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	testedVersion = "26.06"
	// ownName is that of the API client, and of the router's table in VPP.
	ownName = "drlbrouter"
	// noIndex is VPP's "no interface" and "every interface".
	noIndex = ^uint32(0)
)

// basicMessages are enough to ask VPP its version.
var basicMessages = []api.Message{
	&memclnt.ControlPing{}, &memclnt.ControlPingReply{},
	&vpe.ShowVersion{}, &vpe.ShowVersionReply{},
}

var requiredMessages = []api.Message{
	&interfaces.SwInterfaceDump{}, &interfaces.SwInterfaceDetails{},
	&interfaces.SwInterfaceGetTable{}, &interfaces.SwInterfaceGetTableReply{},
	&interfaces.WantInterfaceEvents{}, &interfaces.WantInterfaceEventsReply{}, &interfaces.SwInterfaceEvent{},
	&ip.IPAddressDump{}, &ip.IPAddressDetails{}, &ip.IPUnnumberedDump{}, &ip.IPUnnumberedDetails{},
	&ip.SwInterfaceIP6GetLinkLocalAddress{}, &ip.SwInterfaceIP6GetLinkLocalAddressReply{},
	&ip.IPTableDump{}, &ip.IPTableDetails{}, &ip.IPTableAddDel{}, &ip.IPTableAddDelReply{},
	&ip.IPMtableDump{}, &ip.IPMtableDetails{},
	&ip.IPRouteDump{}, &ip.IPRouteDetails{}, &ip.IPRouteAddDel{}, &ip.IPRouteAddDelReply{},
	&ip.IPRouteLookup{}, &ip.IPRouteLookupReply{},
	&ip.IPMrouteDump{}, &ip.IPMrouteDetails{}, &ip.IPMrouteAddDel{}, &ip.IPMrouteAddDelReply{},
	&ip.MfibSignalDump{}, &ip.MfibSignalDetails{},
	&udp.UDPEncapDump{}, &udp.UDPEncapDetails{},
	&udp.UDPEncapAdd{}, &udp.UDPEncapAddReply{}, &udp.UDPEncapDel{}, &udp.UDPEncapDelReply{},
	&puntDump{}, &puntDetails{},
	&puntRegister{}, &punt.PuntSocketRegisterReply{}, &puntDeregister{}, &punt.PuntSocketDeregisterReply{},
}

// bfdMessages are optional: a VPP without them has no BFD of its own to disturb.
var bfdMessages = []api.Message{&bfd.BfdUDPSessionDump{}, &bfd.BfdUDPSessionDetails{}}

// linuxCPMessages are there only if that plugin is loaded.
var linuxCPMessages = []api.Message{&lcp.LcpItfPairGet{}, &lcp.LcpItfPairGetReply{}, &pairDetails{}}

// pairDetails has the bundled layout, but VPP has renamed a field.
type pairDetails struct{ lcp.LcpItfPairDetails }

func (*pairDetails) GetCrcString() string { return "8b5481af" }

// GoVPP's bundled bindings number the kinds of punt from 1, and VPP now from 0.
const (
	puntByPort punt.PuntType = iota
	puntByProtocol
)

// So these messages have the bundled layout, but other checksums.
type (
	puntRegister   struct{ punt.PuntSocketRegister }
	puntDeregister struct{ punt.PuntSocketDeregister }
	puntDump       struct{ punt.PuntSocketDump }
	puntDetails    struct{ punt.PuntSocketDetails }
)

func (*puntRegister) GetCrcString() string   { return "7875badb" }
func (*puntDeregister) GetCrcString() string { return "75afa766" }
func (*puntDump) GetCrcString() string       { return "916fb004" }
func (*puntDetails) GetCrcString() string    { return "330466e4" }

func encodeFamily(family plane.Family) ip_types.AddressFamily {
	if family == plane.IPv6 {
		return ip_types.ADDRESS_IP6
	}
	return ip_types.ADDRESS_IP4
}

// encodeUnion gives zeros for the zero Addr.
func encodeUnion(address netip.Addr) (union ip_types.AddressUnion) {
	copy(union.XXX_UnionData[:], address.AsSlice())
	return union
}

func encodeAddress(address netip.Addr) ip_types.Address {
	return ip_types.Address{Af: encodeFamily(plane.FamilyOf(address)), Un: encodeUnion(address)}
}

func encodePrefix(prefix netip.Prefix) ip_types.Prefix {
	return ip_types.Prefix{Address: encodeAddress(prefix.Addr()), Len: uint8(prefix.Bits())}
}

func decodeAddress(address ip_types.Address) netip.Addr {
	if address.Af == ip_types.ADDRESS_IP6 {
		return netip.AddrFrom16(address.Un.XXX_UnionData)
	}
	return netip.AddrFrom4([4]byte(address.Un.XXX_UnionData[:4]))
}

// decodeOptional gives the zero Addr for zeros.
func decodeOptional(family ip_types.AddressFamily, union ip_types.AddressUnion) netip.Addr {
	if address := decodeAddress(ip_types.Address{Af: family, Un: union}); !address.IsUnspecified() {
		return address
	}
	return netip.Addr{}
}

func decodePrefix(prefix ip_types.Prefix) netip.Prefix {
	return netip.PrefixFrom(decodeAddress(prefix.Address), int(prefix.Len))
}

func hostPrefix(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }
