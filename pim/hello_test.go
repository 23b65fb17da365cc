package pim

import (
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
)

func TestHellosAreTriggeredRepeatedAndPeriodic(t *testing.T) {
	b := newRig(t)
	b.run(time.Second)
	start := b.clock
	b.hear(lowPeer, hello())
	b.run(time.Minute)
	var times []time.Duration
	for _, s := range b.sent {
		if s.packet.Port == lan {
			times = append(times, s.at.Sub(start))
		}
	}
	if want := []time.Duration{0, 300 * time.Millisecond, 30300 * time.Millisecond}; !slices.Equal(times, want) {
		t.Errorf("Hellos at %v, want %v", times, want)
	}
}

func TestFailoverOfABondIsAnnouncedTwice(t *testing.T) {
	b := newRig(t)
	moved := link("203.0.113.5/24")
	moved.Failovers++
	b.SetInterface(b.clock, lan, Interface{Config: b.lan, Link: moved})
	b.run(time.Second)
	if hellos := take[*message.Hello](b, lan); len(hellos) != 2 || len(b.sent) != 0 {
		t.Errorf("%d Hellos on the bond, and %d other messages", len(hellos), len(b.sent))
	}
}

func TestANewAddressSaysGoodbyeAndStartsAgain(t *testing.T) {
	routerID := addr("192.0.2.77")
	b := newRig(t, func(b *rig) { b.config.RouterID = routerID })
	renumbered := link("203.0.113.6/24")
	renumbered.Addresses = append(renumbered.Addresses, prefix("203.0.113.66/24"))
	b.SetInterface(b.clock, lan, Interface{Config: b.lan, Link: renumbered})
	b.run(helloSpacing)
	if len(b.sent) != 2 || b.sent[0].packet.Source != self || b.sent[1].packet.Source != addr("203.0.113.6") {
		t.Fatalf("sent %+v", b.sent)
	}
	hellos := take[*message.Hello](b, lan)
	goodbye, first := hellos[0], hellos[1]
	if *goodbye.Holdtime != 0 || *first.Holdtime != 105*time.Second || *first.GenerationID == *goodbye.GenerationID {
		t.Errorf("sent %+v and then %+v", goodbye, first)
	}
	if *first.InterfaceID != (message.InterfaceID{RouterID: routerID, Local: uint32(lan)}) ||
		len(first.Addresses) != 1 || first.Addresses[0] != addr("203.0.113.66") {
		t.Errorf("it names itself %+v and %v", first.InterfaceID, first.Addresses)
	}
}
