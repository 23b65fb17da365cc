package vpp

import (
	"net/netip"
	"sync"
	"time"

	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/fib_types"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/udp"
)

// tap is a path that copies data to the router. VPP punts only what is addressed
// to itself, so the copy is wrapped in UDP to an address in the router's own
// table. It comes out of the punt socket whole, with the interface that it came in on.
type tap int

const (
	newSourceTap tap = iota
	registerTap
	tapCount
)

const tapPort = 8775

var (
	// tapAddresses are from the discard-only block (RFC 6666), and never reach a link.
	tapAddresses = [tapCount]netip.Addr{netip.MustParseAddr("100::8775:1"), netip.MustParseAddr("100::8775:2")}
	// tapSource is link-local, for which VPP demands no route back.
	tapSource = netip.MustParseAddr("fe80::8775")
	// drainAddress has no route. It is IPv4 (RFC 7600's dummy), for which VPP computes no UDP checksum.
	drainAddress = netip.MustParseAddr("192.0.0.8")
)

// openTaps finds the encapsulations of an earlier run, or makes them.
func (l *layout) openTaps(c *client) error {
	existing, err := dump[*udp.UDPEncapDetails](c, &udp.UDPEncapDump{})
	if err != nil {
		return err
	}
	for t, address := range tapAddresses {
		if l.encapsulations[t], err = l.encapsulate(c, tapSource, address, existing); err != nil {
			return err
		}
	}
	l.drain, err = l.encapsulate(c, drainAddress, drainAddress, existing)
	return err
}

func (l *layout) encapsulate(c *client, source, address netip.Addr, existing []*udp.UDPEncapDetails) (id uint32, err error) {
	for _, d := range existing {
		if d.UDPEncap.TableID == l.ownTable && decodeAddress(d.UDPEncap.DstIP) == address {
			return d.UDPEncap.ID, nil
		}
	}
	reply, err := ask[*udp.UDPEncapAddReply](c, &udp.UDPEncapAdd{UDPEncap: udp.UDPEncap{
		TableID: l.ownTable, SrcIP: encodeAddress(source), DstIP: encodeAddress(address), SrcPort: tapPort, DstPort: tapPort,
	}})
	if err != nil {
		return 0, err
	}
	return reply.ID, nil
}

// turn returns the call that opens or shuts a tap, by the route to its address.
func (l *layout) turn(t tap, open bool) api.Message {
	route := ip.IPRoute{TableID: l.ownTable, Prefix: encodePrefix(hostPrefix(tapAddresses[t]))}
	if open {
		route.Paths = []fib_types.FibPath{{
			SwIfIndex: noIndex, Type: fib_types.FIB_API_PATH_TYPE_LOCAL, Proto: fib_types.FIB_API_PATH_NH_PROTO_IP6,
		}}
	}
	return &ip.IPRouteAddDel{IsAdd: open, Route: route}
}

// A tap that passes more than its budget in one period is shut for the next.
// The copies share VPP's one small socket buffer with Hellos and BFD.
const (
	valveBudget = 2048
	valvePeriod = 100 * time.Millisecond
)

// valve decides when a tap is to be shut.
type valve struct {
	mu        sync.Mutex
	periodEnd time.Time
	passed    int
	shutUntil time.Time
}

// count notes a copy, and reports whether it is the one that shuts the tap.
func (v *valve) count(now time.Time) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if now.After(v.periodEnd) {
		v.periodEnd, v.passed = now.Add(valvePeriod), 0
	}
	if v.passed++; v.passed != valveBudget {
		return false
	}
	v.shutUntil = now.Add(valvePeriod)
	return true
}

func (v *valve) isOpen(now time.Time) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return !now.Before(v.shutUntil)
}
