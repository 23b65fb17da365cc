package station

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/protocol/bfd"
	"github.com/drlbrouter/drlbrouter/plane"
)

var epoch = time.Unix(1e9, 0)

// node is a station that records what comes out of it.
type node struct {
	*Station
	sent      [][]byte
	delivered []plane.Packet
	drops     []plane.DropReason
}

func newNode(addresses ...string) *node {
	var prefixes []netip.Prefix
	for _, address := range addresses {
		prefixes = append(prefixes, netip.MustParsePrefix(address))
	}
	n, mac := &node{}, ChooseMAC(prefixes)
	n.Station = New(mac, Environment{
		Transmit: func(data []byte) { n.sent = append(n.sent, slices.Clone(data)) },
		Deliver:  func(p plane.Packet) { n.delivered = append(n.delivered, p) },
		Drop:     func(reason plane.DropReason) { n.drops = append(n.drops, reason) },
	})
	n.Configure(Config{MTU: 1280, Addresses: WithLinkLocal(prefixes, mac)})
	return n
}

func (n *node) take() (sent [][]byte) {
	sent, n.sent = n.sent, nil
	return sent
}

func exchange(now time.Time, a, b *node) {
	for ; len(a.sent)+len(b.sent) > 0; a, b = b, a {
		for _, data := range a.take() {
			if b.Concerns(data) {
				b.Receive(now, data)
			}
		}
	}
}

// inBothFamilies gives a test two stations on a link, and a packet from a to b.
func inBothFamilies(t *testing.T, test func(t *testing.T, a, b *node, p plane.Packet)) {
	for family, pair := range map[string][2]string{
		"IPv4": {"192.0.2.1/24", "192.0.2.2/24"}, "IPv6": {"2001:db8::1/64", "2001:db8::2/64"},
	} {
		t.Run(family, func(t *testing.T) {
			a, b := newNode(pair[0]), newNode(pair[1])
			test(t, a, b, plane.Packet{
				Source: a.config.Addresses[0].Addr(), Destination: b.config.Addresses[0].Addr(),
				Protocol: plane.PIM, TTL: 64, TrafficClass: plane.NetworkControl, Payload: []byte("message"),
			})
		})
	}
}

func TestResolvesFragmentsAndReassembles(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, a, b *node, p plane.Packet) {
		large, probe := p, p
		large.Payload = bytes.Repeat([]byte("register"), 400)
		probe.Protocol, probe.SourcePort, probe.DestinationPort = plane.UDP, 49152, bfd.Port
		a.Send(epoch, large)
		a.Send(epoch, probe)
		if len(a.sent) != 1 {
			t.Fatalf("sent %d frames before an answer, want one solicitation", len(a.sent))
		}
		exchange(epoch, a, b)
		if diff := cmp.Diff([]plane.Packet{large, probe}, b.delivered, cmpopts.EquateComparable(netip.Addr{})); diff != "" {
			t.Error(diff)
		}
	})
}

func TestTakesOnlyTheRoutersAddresses(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, a, b *node, p plane.Packet) {
		p.NextHop, p.Destination = p.Destination, p.Destination.Next()
		a.Send(epoch, p)
		exchange(epoch, a, b)
		b.config.Local = []netip.Addr{p.Destination}
		a.Send(epoch, p)
		exchange(epoch, a, b)
		if len(b.delivered) != 1 || !slices.Equal(b.drops, []plane.DropReason{DropNotOurs}) {
			t.Errorf("delivered %d and dropped %v, want one of each", len(b.delivered), b.drops)
		}
	})
}

func TestFollowsANeighborToANewMAC(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, a, b *node, p plane.Packet) {
		arrives := func(now time.Time) bool {
			b.delivered = nil
			a.Send(now, p)
			exchange(now, a, b)
			return len(b.delivered) == 1
		}
		arrives(epoch)
		b.mac[5]++
		b.Announce()
		exchange(epoch, a, b)
		if !arrives(epoch) {
			t.Error("an announcement was not heeded")
		}
		b.mac[5]++
		if later := epoch.Add(reachableTime); arrives(later) || !arrives(later) {
			t.Error("a stale entry should be used once, and refreshed")
		}
	})
}

func TestSilentNeighborsCostLittle(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, a, _ *node, p plane.Packet) {
		const packets = 1000
		for i := range packets {
			a.Send(epoch.Add(time.Duration(i)*10*time.Millisecond), p)
		}
		if len(a.sent) != 10 || len(a.drops) != packets-maxWaiting {
			t.Errorf("%d solicitations and %d drops in ten seconds", len(a.sent), len(a.drops))
		}
		for range 3 * maxNeighbors {
			p.Destination = p.Destination.Next()
			a.Send(epoch, p)
		}
		if len(a.neighbors) > maxNeighbors {
			t.Errorf("holds %d neighbours", len(a.neighbors))
		}
	})
}

func TestSolicitationFromBeyondTheLinkIsIgnored(t *testing.T) {
	a, b := newNode("2001:db8::1/64"), newNode("2001:db8::2/64")
	a.solicit(netip.MustParseAddr("2001:db8::2"))
	a.sent[0][frame.EthernetLen+7]--
	b.Receive(epoch, a.sent[0])
	if len(b.sent) != 0 || !slices.Equal(b.drops, []plane.DropReason{DropMalformed}) {
		t.Errorf("sent %d frames and dropped %v", len(b.sent), b.drops)
	}
}

func TestAnswersMLDQueriesInTheirVersion(t *testing.T) {
	for length, want := range map[int][]byte{targetedLen: {mldReport, mldReport}, targetedLen + 4: {mldV2Report}} {
		querier, n := newNode(), newNode("2001:db8::2/64")
		query := append([]byte{mldQuery}, make([]byte, length-1)...)
		querier.sendICMP(plane.Packet{
			Source: querier.sourceFor(allNodes), Destination: allNodes, Protocol: plane.ICMPv6, TTL: 1, Payload: query,
		}, frame.MulticastMAC(allNodes))
		if n.Receive(epoch, querier.sent[0]) {
			t.Error("the query was kept from the router")
		}
		var kinds []byte
		for _, data := range n.sent {
			p, _ := frame.ParsePacket(data[frame.EthernetLen:])
			kinds = append(kinds, p.Payload[0])
		}
		group := netip.MustParseAddr("ff02::1:ff00:2").AsSlice()
		if !bytes.Equal(kinds, want) || !bytes.Contains(n.sent[0], group) {
			t.Errorf("answered a query of %d bytes with %x", length, n.sent)
		}
	}
}

func FuzzReceive(f *testing.F) {
	addresses := []string{"192.0.2.2/24", "2001:db8::2/64"}
	seeds := newNode("192.0.2.1/24", "2001:db8::1/64")
	seeds.Announce()
	for _, prefix := range newNode(addresses...).config.Addresses {
		to := prefix.Addr()
		seeds.solicit(to)
		seeds.transmit(plane.Packet{Source: seeds.sourceFor(to), Destination: to, Protocol: plane.PIM, Payload: []byte("PIM")}, broadcast)
	}
	for _, data := range seeds.sent {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		n := newNode(addresses...)
		if n.Concerns(data) {
			n.Receive(epoch, data)
		}
		if len(n.neighbors) != 0 {
			t.Error("a received frame made a cache entry")
		}
		for _, answer := range n.sent {
			if len(answer) > frame.EthernetLen+n.config.MTU {
				t.Errorf("answered with %d bytes", len(answer))
			}
		}
	})
}

// FuzzICMP gives each message its checksums, which FuzzReceive would hardly find.
func FuzzICMP(f *testing.F) {
	own := []string{"192.0.2.2/24", "2001:db8::2/64"}
	target := netip.MustParseAddr("2001:db8::2").AsSlice()
	for _, kind := range []byte{echoRequest, echoRequest6, mldQuery, neighborSolicitation, neighborAdvertisement} {
		f.Add(slices.Concat([]byte{kind, 7: 0}, target, []byte{optionSourceMAC, 1, 2, 0, 0, 0, 0, 1}))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		if len(message) < 4 {
			return
		}
		peer := newNode("192.0.2.1/24", "2001:db8::1/64")
		for _, to := range []netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2"), allNodes} {
			p := plane.Packet{Source: peer.sourceFor(to), Destination: to, Protocol: plane.ICMPv6, TTL: discoveryHopLimit, Payload: slices.Clone(message)}
			if clear(p.Payload[2:4]); to.Is4() {
				p.Protocol = icmp
			}
			peer.sendICMP(p, broadcast)
		}
		for _, mac := range []frame.MAC{{2, 5: 2}, {}} { // a TAP and a TUN
			n, skip := newNode(own...), 0
			if n.mac = mac; !n.ethernet() {
				skip = frame.EthernetLen
			}
			for _, data := range peer.sent {
				if n.Concerns(data[skip:]) {
					n.Receive(epoch, data[skip:])
				}
			}
			for _, answer := range n.sent {
				h, err := frame.ParseHeader(answer[frame.EthernetLen-skip:])
				if err != nil || h.Length > n.config.MTU || !n.owns(h.Source) {
					t.Errorf("answered with %x (%v)", answer, err)
				}
			}
			if len(n.neighbors)+len(n.delivered) != 0 {
				t.Errorf("it made %d cache entries, and delivered %v", len(n.neighbors), n.delivered)
			}
		}
	})
}
