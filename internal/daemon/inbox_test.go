package daemon

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

var (
	neighbor = netip.MustParseAddr("203.0.113.2")
	stranger = netip.MustParseAddr("203.0.113.66")
)

func pimFrom(source netip.Addr, m message.Message) plane.Packet {
	to := message.AllRouters(source)
	return plane.Packet{Port: 1, Source: source, Destination: to, Protocol: plane.PIM, TTL: 1, Payload: message.Encode(m, source, to)}
}

func hello(source netip.Addr, holdtime time.Duration) plane.Packet {
	return pimFrom(source, &message.Hello{Holdtime: &holdtime})
}

// sized is a packet of which only the first byte means anything.
func sized(source netip.Addr, protocol plane.Protocol, first byte, size int) plane.Packet {
	return plane.Packet{Port: 1, Source: source, Protocol: protocol, Payload: append(make([]byte, 0, size), first)}
}

func joins(source netip.Addr) plane.Packet {
	return sized(source, plane.PIM, 0x20|byte(message.TypeJoinPrune), 1480)
}

func inboxWithNeighbor() *inbox {
	in := newInbox(func(plane.Packet) bool { return true })
	in.setNeighbors(map[sender]bool{{1, neighbor}: true})
	return in
}

func takeAll(in *inbox) (packets []plane.Packet) {
	for b := (batch{more: true}); b.more; {
		in.take(&b)
		packets = append(packets, b.packets...)
	}
	return packets
}

func TestNoFloodDelaysANeighborsHello(t *testing.T) {
	in := inboxWithNeighbor()
	forged := netip.MustParseAddr("198.18.0.0")
	for name, flood := range map[string]func() bool{
		"reports":   func() bool { return in.Receive(sized(forged, plane.IGMP, 0x22, 1400)) },
		"queries":   func() bool { return in.Receive(sized(forged, plane.IGMP, 0x11, 1400)) },
		"strangers": func() bool { return in.Receive(hello(forged, time.Minute)) },
		"unicast":   func() bool { return in.Receive(sized(forged, plane.PIM, 0x20|byte(message.TypeRegister), 1400)) },
		"neighbors": func() bool { return in.Receive(joins(neighbor)) },
		"signals":   func() bool { return in.Signal(plane.Signal{Port: 1}) },
		"registers": func() bool { return in.Register(plane.Flow{Source: forged}, make([]byte, 1400)) },
	} {
		for sent := 0; flood(); sent++ {
			if forged = forged.Next(); sent > 1_000_000 {
				t.Fatalf("the queue of %s has no bound", name)
			}
		}
		if dropped := in.dropped()["queue_full_"+name]; dropped != 1 {
			t.Errorf("%d %s were counted as dropped, want 1", dropped, name)
		}
	}
	in.Receive(hello(neighbor, time.Minute))
	var b batch
	in.take(&b)
	if first := b.packets[0]; first.Source != neighbor || pimType(first) != message.TypeHello {
		t.Errorf("the turn starts with %+v", first)
	}
	if len(b.packets) > 500 || len(b.signals) > 500 || len(b.signals) == 0 || len(b.registers) == 0 || !b.more {
		t.Errorf("one turn has %d packets, %d signals and %d Registers", len(b.packets), len(b.signals), len(b.registers))
	}
}

func TestBurstsOfAHundredThousandFlowsAreKept(t *testing.T) {
	const flows, ipv6JoinsPerPacket = 100_000, 32
	in := inboxWithNeighbor()
	for i := range flows {
		kept := in.Receive(sized(stranger, plane.ICMPv6, 143, 48)) && in.Signal(plane.Signal{Port: 1})
		if i%ipv6JoinsPerPacket == 0 {
			kept = kept && in.Receive(joins(neighbor)) && in.Receive(joins(stranger))
		}
		if !kept {
			t.Fatalf("at flow %d: %v", i, in.dropped())
		}
	}
	if got, want := len(takeAll(in)), flows+2*flows/ipv6JoinsPerPacket; got != want {
		t.Errorf("took %d packets, want %d", got, want)
	}
}

func TestAQuietSenderGetsPastALoudOne(t *testing.T) {
	q := newFairQueue[string, string](mebibyte, 2*itemOverhead)
	for range 10_000 {
		q.push("loud", "loud", 0)
	}
	if q.dropped == 0 || !q.push("quiet", "quiet", 0) {
		t.Fatalf("%d dropped, %d bytes used", q.dropped, q.used)
	}
	if got := q.take(nil); !slices.Equal(got, []string{"loud", "quiet"}) {
		t.Errorf("the first turn took %v", got)
	}
}

func TestOrderIsKeptWhereItMatters(t *testing.T) {
	check := func(t *testing.T, in *inbox, want []plane.Packet) {
		t.Helper()
		if !slices.EqualFunc(takeAll(in), want, func(a, b plane.Packet) bool { return &a.Payload[0] == &b.Payload[0] }) {
			t.Error("the packets were reordered")
		}
	}
	send := func(in *inbox, sent []plane.Packet, packets ...plane.Packet) []plane.Packet {
		for _, packet := range packets {
			in.Receive(packet)
		}
		return append(sent, packets...)
	}
	t.Run("Prunes, a goodbye and a restart", func(t *testing.T) {
		in := inboxWithNeighbor()
		sent := send(in, nil, joins(neighbor), hello(neighbor, 0))
		in.setNeighbors(map[sender]bool{{1, neighbor}: true})
		check(t, in, send(in, sent, hello(neighbor, time.Minute), joins(neighbor)))

		join, greeting := joins(neighbor), hello(neighbor, time.Minute)
		send(in, nil, greeting, join, greeting)
		check(t, in, []plane.Packet{greeting, greeting, join})
	})
	t.Run("a stranger becomes a neighbour", func(t *testing.T) {
		in := inboxWithNeighbor()
		sent := send(in, nil, hello(stranger, time.Minute))
		for range 100 {
			sent = send(in, sent, joins(stranger))
		}
		in.setNeighbors(map[sender]bool{{1, stranger}: true})
		check(t, in, send(in, sent, joins(stranger)))
	})
}

func TestBFDBypassesTheLoop(t *testing.T) {
	delivered := 0
	in := newInbox(func(plane.Packet) bool { delivered++; return true })
	in.Receive(plane.Packet{Protocol: plane.UDP})
	if queued := takeAll(in); delivered != 1 || len(queued) != 0 {
		t.Errorf("%d delivered and %d queued", delivered, len(queued))
	}
}
