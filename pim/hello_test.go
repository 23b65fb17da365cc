package pim

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
)

func TestHellosAreTriggeredRepeatedAndPeriodic(t *testing.T) {
	b := newRig(t)
	b.run(time.Second)
	start := b.clock
	b.sent = nil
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
	b.hear(lowPeer, hello())
	b.run(time.Second)
	b.sent = nil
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
	if len(b.sent) != goodbyes+1 || b.sent[0].packet.Source != self || b.sent[goodbyes].packet.Source != addr("203.0.113.6") {
		t.Fatalf("sent %+v", b.sent)
	}
	hellos := take[*message.Hello](b, lan)
	goodbye, first := hellos[0], hellos[goodbyes]
	if *goodbye.Holdtime != 0 || *first.Holdtime != 105*time.Second || *first.GenerationID == *goodbye.GenerationID {
		t.Errorf("sent %+v and then %+v", goodbye, first)
	}
	if *first.InterfaceID != (message.InterfaceID{RouterID: routerID, Local: uint32(lan)}) ||
		len(first.Addresses) != 1 || first.Addresses[0] != addr("203.0.113.66") {
		t.Errorf("it names itself %+v and %v", first.InterfaceID, first.Addresses)
	}
}

func TestHellosAreRepeatedWithBackOffUntilALostNeighborReturns(t *testing.T) {
	b := newRig(t)
	b.hear(lowPeer, hello())
	b.NeighborFailed(b.clock, lan, lowPeer)
	for range 15 {
		if b.run(2 * time.Second); len(take[*message.Hello](b, lan)) == 0 {
			t.Fatal("two seconds passed with no Hello")
		}
	}
	b.run(10 * time.Minute)
	b.sent = nil
	if b.run(time.Minute); len(take[*message.Hello](b, lan)) != 2 {
		t.Error("Hellos are not back at their period after ten minutes")
	}
}

func TestStrangersAndEarlyHellosDrawHellosAtABoundedRate(t *testing.T) {
	periodic := hello(func(m *message.Hello) { m.Holdtime = new(defaultHelloHoldtime) })
	for name, c := range map[string]struct {
		from        netip.Addr
		m           message.Message
		least, most int
	}{
		"a stranger's Join": {highPeer, joinPrune(self, ssmFlow.Group, sourceEntry, nil), 25, 50},
		"an early Hello":    {lowPeer, periodic, 5, 5},
	} {
		b := newRig(t)
		b.hear(lowPeer, periodic)
		b.run(3 * time.Second)
		b.sent = nil
		for range 1000 {
			b.hear(c.from, c.m)
			b.run(10 * time.Millisecond)
		}
		if hellos := len(take[*message.Hello](b, lan)); hellos < c.least || hellos > c.most+1 {
			t.Errorf("%s, 1,000 times in ten seconds, drew %d Hellos", name, hellos)
		}
	}
}

func TestANeighborWhoseBFDFailedIsHeldOut(t *testing.T) {
	for name, c := range map[string]struct {
		event  func(*rig)
		admits bool
	}{
		"its next Hello":      {func(b *rig) { b.hear(highPeer, hello(priority(7))) }, false},
		"BFD comes up":        {func(b *rig) { b.SetBFD(b.clock, lan, highPeer, BFDUp) }, true},
		"BFD is turned off":   {func(b *rig) { b.SetBFD(b.clock, lan, highPeer, BFDOff) }, true},
		"the router restarts": {func(b *rig) { b.hear(highPeer, hello(restarted)) }, true},
	} {
		b := newRig(t)
		b.hear(highPeer, hello())
		b.SetBFD(b.clock, lan, highPeer, BFDUp)
		b.SetBFD(b.clock, lan, highPeer, BFDFailed)
		c.event(b)
		if b.run(0); (b.lanState().DR == highPeer) != c.admits || (len(b.lanState().Held) == 0) != c.admits {
			t.Errorf("after %s: %+v", name, b.lanState())
		}
	}
}
