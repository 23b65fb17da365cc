package vpp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"git.fd.io/govpp.git/api"
	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/interface_types"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/ip_types"

	"github.com/drlbrouter/drlbrouter/plane"
)

// VPP lists addresses without stopping its workers, so those are read at each
// poll. It stops them to name an interface's tables or link-local address, so
// those are asked when something else about it changes, and of a few in turn.
const interfacesInTurn = 8

// addressing is an interface's own part in IP.
type addressing struct {
	addresses []netip.Prefix
	// tables is indexed by plane.Family.
	tables    [2]uint32
	linkLocal netip.Addr
	refusal   error
	// asked is the number of the poll that read more than the addresses; zero is none.
	asked int
}

// addressReader remembers from poll to poll.
type addressReader struct {
	byIndex map[uint32]*addressing
	polls   int
}

// read completes the links and the local addresses, and sets down the links that the router cannot use.
func (r *addressReader) read(c *client, set *linkSet, announced []uint32) error {
	lenders, err := r.readAddresses(c, set, announced)
	if err != nil {
		return err
	}
	if err := r.readTables(c, set); err != nil {
		return err
	}
	for index, l := range set.byIndex {
		own := r.byIndex[index]
		for _, prefix := range own.addresses {
			// VPP takes the addresses of an interface that is set down out of its table.
			if l.enabled && own.refusal == nil && own.tables[plane.FamilyOf(prefix.Addr())] == 0 {
				set.local = append(set.local, prefix.Addr())
			}
		}
		if l.Port == plane.NoPort {
			continue
		}
		l.Addresses = slices.Clone(own.addresses)
		if lender, unnumbered := lenders[index]; unnumbered && r.byIndex[lender] != nil {
			l.Addresses = slices.Clone(r.byIndex[lender].addresses)
		}
		if own.linkLocal.IsValid() {
			l.Addresses, set.local = append(l.Addresses, netip.PrefixFrom(own.linkLocal, 64)), append(set.local, own.linkLocal)
		}
		switch table := cmp.Or(own.tables[:]...); {
		case !l.isEthernet():
			l.exclude("it is not an Ethernet interface")
		case own.refusal != nil:
			l.exclude(own.refusal.Error())
		case table != 0:
			l.exclude(fmt.Sprintf("it is in VPP's table %d, and only table 0 is routed", table))
		}
	}
	return nil
}

// readAddresses returns the interface from which each unnumbered one borrows, since VPP lists none for those.
func (r *addressReader) readAddresses(c *client, set *linkSet, announced []uint32) (lenders map[uint32]uint32, err error) {
	var indexes []uint32
	requests := []api.Message{&ip.IPUnnumberedDump{SwIfIndex: interface_types.InterfaceIndex(noIndex)}}
	for index := range set.byIndex {
		at := interface_types.InterfaceIndex(index)
		indexes, requests = append(indexes, index), append(requests, &ip.IPAddressDump{SwIfIndex: at}, &ip.IPAddressDump{SwIfIndex: at, IsIPv6: true})
	}
	replies, err := c.exchange(requests...)
	if err != nil {
		return nil, err
	}
	lenders = map[uint32]uint32{}
	for _, d := range listOf[*ip.IPUnnumberedDetails](replies[0]) {
		lenders[uint32(d.SwIfIndex)] = uint32(d.IPSwIfIndex)
	}
	before := r.byIndex
	r.byIndex = make(map[uint32]*addressing, len(indexes))
	for n, index := range indexes {
		now := &addressing{}
		for _, d := range listOf[*ip.IPAddressDetails](slices.Concat(replies[1+2*n], replies[2+2*n])) {
			now.addresses = append(now.addresses, decodePrefix(ip_types.Prefix(d.Prefix)))
		}
		if old := before[index]; old != nil && slices.Equal(old.addresses, now.addresses) && !slices.Contains(announced, index) {
			now = old
		}
		r.byIndex[index] = now
	}
	return lenders, nil
}

// due returns the interfaces whose tables and link-local address are to be asked at this poll.
func (r *addressReader) due(set *linkSet) (indexes []uint32) {
	unknown := 0
	for index, a := range r.byIndex {
		if len(a.addresses) == 0 && set.byIndex[index].Port == plane.NoPort {
			a.asked = 0
			continue
		}
		if indexes = append(indexes, index); a.asked == 0 {
			unknown++
		}
	}
	slices.SortFunc(indexes, func(a, b uint32) int { return cmp.Compare(r.byIndex[a].asked, r.byIndex[b].asked) })
	return indexes[:min(len(indexes), unknown+interfacesInTurn)]
}

func (r *addressReader) readTables(c *client, set *linkSet) error {
	r.polls++
	for _, index := range r.due(set) {
		at := interface_types.InterfaceIndex(index)
		requests := []api.Message{
			plane.IPv4: &interfaces.SwInterfaceGetTable{SwIfIndex: at},
			plane.IPv6: &interfaces.SwInterfaceGetTable{SwIfIndex: at, IsIPv6: true},
			&ip.SwInterfaceIP6GetLinkLocalAddress{SwIfIndex: at},
		}
		replies, err := c.exchange(requests...)
		if err != nil {
			return err
		}
		a := r.byIndex[index]
		*a = addressing{addresses: a.addresses, asked: r.polls}
		for family := range a.tables {
			reply, err := answer[*interfaces.SwInterfaceGetTableReply](requests[family], replies[family])
			if a.refusal = cmp.Or(a.refusal, err); err == nil {
				a.tables[family] = reply.VrfID
			}
		}
		last := len(requests) - 1
		switch reply, err := answer[*ip.SwInterfaceIP6GetLinkLocalAddressReply](requests[last], replies[last]); {
		case err == nil && netip.AddrFrom16(reply.IP).IsLinkLocalUnicast():
			a.linkLocal = netip.AddrFrom16(reply.IP)
		case !errors.Is(err, api.VPPApiError(api.IP6_NOT_ENABLED)):
			a.refusal = cmp.Or(a.refusal, err)
		}
		if a.refusal != nil {
			a.asked = 0
		}
	}
	return nil
}
