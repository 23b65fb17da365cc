package bfd

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/plane"
)

const ms = time.Millisecond

var fast = Config{Interval: 10 * ms, Multiplier: 3}

// end is one of two tables on a link without delay.
type end struct {
	*Table
	session Session
	muted   bool
	sent    []sent
	events  []Event
}

type sent struct {
	Control
	at     time.Time
	packet plane.Packet
}

type pair struct {
	t    *testing.T
	now  time.Time
	a, b *end
}

func sessionBetween(local, peer string, cfg Config) Session {
	return Session{Peer: Peer{Port: 1, Address: netip.MustParseAddr(peer)}, Local: netip.MustParseAddr(local), Config: cfg}
}

func newPair(t *testing.T, a, b Config) *pair {
	p := &pair{
		t: t, now: time.Unix(1000, 0),
		a: &end{Table: NewTable(rand.New(rand.NewPCG(1, 1))), session: sessionBetween("192.0.2.1", "192.0.2.2", a)},
		b: &end{Table: NewTable(rand.New(rand.NewPCG(2, 2))), session: sessionBetween("192.0.2.2", "192.0.2.1", b)},
	}
	p.configure(p.a, a)
	p.configure(p.b, b)
	return p
}

// upPair returns a pair that has settled, with nothing on record.
func upPair(t *testing.T, a, b Config) *pair {
	p := newPair(t, a, b)
	p.run(3 * time.Second)
	p.expectUp()
	p.a.sent, p.a.events, p.b.sent, p.b.events = nil, nil, nil, nil
	return p
}

func (p *pair) configure(e *end, cfg Config) {
	e.session.Config = cfg
	e.Set(p.now, []Session{e.session})
}

func (p *pair) run(d time.Duration) {
	until := p.now.Add(d)
	for {
		p.step(p.a, p.b)
		p.step(p.b, p.a)
		next := timers.Earliest(p.a.Deadline(), p.b.Deadline())
		if next.IsZero() || next.After(until) {
			p.now = until
			return
		}
		if next.After(p.now) {
			p.now = next
		}
	}
}

func (p *pair) step(from, to *end) {
	from.Advance(p.now)
	packets, events := from.Flush()
	from.events = append(from.events, events...)
	for _, packet := range packets {
		c, err := Decode(packet.Payload)
		if err != nil || c.Poll && c.Final {
			p.t.Fatalf("sent %v: %v", c, err)
		}
		from.sent = append(from.sent, sent{c, p.now, packet})
		if !from.muted {
			_ = to.Receive(p.now, packet) // The other end may have no session.
		}
	}
}

func (p *pair) expectUp() {
	p.t.Helper()
	if a, b := p.a.state(), p.b.state(); a.State != Up || b.State != Up {
		p.t.Fatalf("states are %v and %v, want up", a.State, b.State)
	}
}

func (e *end) state() SessionState { return e.States()[0] }
func (e *end) last() sent          { return e.sent[len(e.sent)-1] }
func (e *end) failed() bool {
	return slices.ContainsFunc(e.events, func(event Event) bool { return event.Failed })
}

// forge delivers to a an altered copy of b's latest packet.
func (p *pair) forge(alter func(*Control, *plane.Packet)) error {
	last := p.b.last()
	last.packet.Payload = nil
	alter(&last.Control, &last.packet)
	if last.packet.Payload == nil {
		last.packet.Payload = last.Encode()
	}
	return p.a.Receive(p.now, last.packet)
}

func TestSessionComesUpAtOnceAndNegotiates(t *testing.T) {
	p := newPair(t, fast, Config{Interval: 50 * ms, Multiplier: 5})
	p.run(0)
	p.expectUp()
	p.run(time.Second)
	a, b := p.a.state(), p.b.state()
	if a.TransmitInterval != 50*ms || a.DetectionTime != 250*ms || b.TransmitInterval != 50*ms || b.DetectionTime != 150*ms {
		t.Errorf("negotiated %+v and %+v", a, b)
	}
	if a.RemoteDiscriminator != b.LocalDiscriminator || p.a.last().Poll || p.b.last().Poll {
		t.Errorf("still sending %v and %v", p.a.last().Control, p.b.last().Control)
	}
	for _, s := range p.a.sent {
		if s.packet.TTL != 255 || s.packet.DestinationPort != 3784 || s.packet.SourcePort < 49152 ||
			s.packet.SourcePort != p.a.last().packet.SourcePort {
			t.Fatalf("sent %+v", s.packet)
		}
	}
}

func TestStateMachine(t *testing.T) {
	// Columns are the received AdminDown, Down, Init and Up.
	for from, row := range map[State][4]State{Down: {Down, Init, Up, Down}, Init: {Down, Init, Up, Up}, Up: {Down, Down, Up, Up}} {
		for received, want := range row {
			if got := (&session{state: from}).next(State(received)); got != want {
				t.Errorf("%v receiving %v became %v, want %v", from, State(received), got, want)
			}
		}
	}
}

func TestSilenceFailsAfterTheDetectionTime(t *testing.T) {
	p := upPair(t, fast, fast)
	p.run(20 * ms)
	p.b.muted = true
	p.run(p.b.last().at.Add(30*ms - 1).Sub(p.now))
	p.expectUp()
	p.run(1)
	want := []Event{{Peer: p.a.session.Peer, From: Up, To: Down, Diagnostic: DetectionTimeExpired, Failed: true}}
	if !slices.Equal(p.a.events, want) {
		t.Errorf("events %+v, want %+v", p.a.events, want)
	}
	if last := p.a.last(); last.YourDiscriminator != 0 || last.DesiredMinTx != time.Second {
		t.Errorf("then sent %v", last.Control)
	}
	if !p.b.failed() || p.b.events[0].Diagnostic != NeighborSignaledDown {
		t.Errorf("the end that can still hear has events %+v", p.b.events)
	}
	p.b.muted = false
	p.run(2 * time.Second)
	p.expectUp()
}

func TestPeerThatNeverAnswersHasNotFailed(t *testing.T) {
	p := newPair(t, fast, fast)
	p.b.muted = true
	p.run(time.Minute)
	if len(p.a.events) > 0 || len(p.a.sent) < 60 || len(p.a.sent) > 81 || p.b.failed() {
		t.Errorf("%d packets in a minute; events %+v and %+v", len(p.a.sent), p.a.events, p.b.events)
	}
}

func TestRemovalIsNoFailureEvenIfAPacketIsLost(t *testing.T) {
	p := upPair(t, fast, fast)
	p.run(p.b.transmitTimers.Deadline().Sub(p.now))
	p.b.Shutdown(p.now)
	p.b.Flush()
	p.run(time.Second)
	if p.a.failed() || p.a.state().State != Down {
		t.Errorf("events %+v", p.a.events)
	}
	if len(p.b.byPeer)+len(p.b.byDiscriminator)+len(p.b.sourcePortInUse) > 0 || !p.b.Deadline().IsZero() {
		t.Error("the removed session has left state")
	}
	p.configure(p.b, fast)
	p.run(0)
	p.expectUp()
}

func TestANewSessionEndsItsPredecessorsFarewell(t *testing.T) {
	p := upPair(t, fast, fast)
	p.b.Shutdown(p.now)
	p.run(0)
	p.configure(p.b, fast)
	p.run(0)
	p.expectUp()
	p.a.events, p.b.events = nil, nil
	p.run(time.Second)
	if len(p.a.events)+len(p.b.events) > 0 || len(p.b.byDiscriminator) != 1 {
		t.Errorf("events %+v and %+v; %d sessions", p.a.events, p.b.events, len(p.b.byDiscriminator))
	}
}

func TestNewIntervalsTakeEffectWithoutWaitingForThePeer(t *testing.T) {
	p := upPair(t, fast, fast)
	p.run(20 * ms)
	p.b.muted = true
	heard := p.b.last().at
	p.configure(p.a, Config{Interval: time.Second, Multiplier: 3})
	p.run(10 * ms)
	if last := p.a.last(); !last.Poll || last.RequiredMinRx != time.Second {
		t.Errorf("next sent %v", last.Control)
	}
	p.run(heard.Add(3*time.Second - 1).Sub(p.now))
	if len(p.a.events) > 0 {
		t.Errorf("before the new Detection Time: %+v", p.a.events)
	}
	if p.run(1); !p.a.failed() {
		t.Error("still up after the new Detection Time")
	}
}

func TestAPeerInDemandModeIsPolledForANewMultiplier(t *testing.T) {
	p := upPair(t, fast, fast)
	p.run(20 * ms)
	if err := p.forge(func(c *Control, _ *plane.Packet) { c.Demand = true }); err != nil {
		t.Fatal(err)
	}
	p.b.muted, p.a.sent = true, nil
	p.configure(p.a, Config{Interval: fast.Interval, Multiplier: 5})
	p.run(10 * ms)
	if len(p.a.sent) == 0 || !p.a.last().Poll || p.a.last().Multiplier != 5 {
		t.Errorf("sent %+v", p.a.sent)
	}
}

func TestSourcePortsStayDistinct(t *testing.T) {
	p := upPair(t, fast, fast)
	p.run(20 * ms)
	for range 4 * sourcePortCount {
		p.a.Set(p.now, []Session{p.a.session, sessionBetween("192.0.2.1", "192.0.2.3", fast)})
		if packets, _ := p.a.Flush(); packets[len(packets)-1].SourcePort == p.a.last().packet.SourcePort {
			t.Fatalf("two sessions send from port %d", p.a.last().packet.SourcePort)
		}
		p.configure(p.a, fast)
	}
}

func TestJitter(t *testing.T) {
	for multiplier, limit := range map[uint8]time.Duration{3: 10 * ms, 1: 9 * ms} {
		p := upPair(t, Config{Interval: 10 * ms, Multiplier: multiplier}, fast)
		p.run(5 * time.Second)
		shortest, longest := time.Hour, time.Duration(0)
		for n := 1; n < len(p.a.sent); n++ {
			gap := p.a.sent[n].at.Sub(p.a.sent[n-1].at)
			shortest, longest = min(shortest, gap), max(longest, gap)
		}
		if shortest < 7500*time.Microsecond || longest > limit || longest-shortest < ms {
			t.Errorf("multiplier %d: gaps from %v to %v", multiplier, shortest, longest)
		}
	}
}

func TestNewIntervalsWaitForTheFinal(t *testing.T) {
	slow := Config{Interval: time.Second, Multiplier: 3}
	p := upPair(t, fast, fast)
	p.run(20 * ms)
	p.configure(p.a, slow)
	for _, final := range []bool{false, true} {
		if err := p.forge(func(c *Control, _ *plane.Packet) { c.Final = final }); err != nil {
			t.Fatal(err)
		}
		if got := p.a.state(); (got.TransmitInterval == time.Second) != final || got.DetectionTime != 3*time.Second {
			t.Errorf("slowing down, final %v: %+v", final, got)
		}
	}
	p.configure(p.a, fast)
	for _, final := range []bool{false, true} {
		if err := p.forge(func(c *Control, _ *plane.Packet) { c.Final = final }); err != nil {
			t.Fatal(err)
		}
		if got := p.a.state(); got.TransmitInterval != 10*ms || (got.DetectionTime == 30*ms) != final {
			t.Errorf("speeding up, final %v: %+v", final, got)
		}
	}
}

func TestRandomChangesOfTimersNeverDropASession(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	p := upPair(t, fast, fast)
	for range 2000 {
		cfg := Config{Interval: 5 * ms << random.IntN(9), Multiplier: uint8(1 + random.IntN(4))}
		p.configure([]*end{p.a, p.b}[random.IntN(2)], cfg)
		p.run(ms << random.IntN(10))
	}
	p.run(10 * time.Second)
	want := max(p.a.session.Config.Interval, p.b.session.Config.Interval)
	if len(p.a.events)+len(p.b.events) > 0 || p.a.state().TransmitInterval != want || p.b.state().TransmitInterval != want {
		t.Errorf("events %+v and %+v; %+v, want an interval of %v", p.a.events, p.b.events, p.a.state(), want)
	}
}

func TestPeerCanStopPeriodicPacketsAndStillPoll(t *testing.T) {
	for name, quiet := range map[string]func(*Control){
		"demand mode":   func(c *Control) { c.Demand = true },
		"zero interval": func(c *Control) { c.RequiredMinRx = 0 },
	} {
		p := upPair(t, fast, fast)
		p.run(20 * ms)
		p.b.muted, p.a.sent = true, nil
		for range 100 {
			if err := p.forge(func(c *Control, _ *plane.Packet) { quiet(c); c.Poll = true }); err != nil {
				t.Fatal(err)
			}
		}
		p.run(25 * ms)
		if len(p.a.sent) != 1 || !p.a.last().Final {
			t.Errorf("%s: sent %+v, want one Final", name, p.a.sent)
		}
	}
}

func TestDiscardedPacketsChangeNothing(t *testing.T) {
	for name, test := range map[string]struct {
		alter func(*Control, *plane.Packet)
		want  Drop
	}{
		"short":               {func(c *Control, p *plane.Packet) { p.Payload = c.Encode()[:23] }, DropMalformed},
		"version 0":           {func(c *Control, p *plane.Packet) { p.Payload = c.Encode(); p.Payload[0] = 0 }, DropMalformed},
		"length too large":    {func(c *Control, p *plane.Packet) { p.Payload = c.Encode(); p.Payload[3]++ }, DropMalformed},
		"no multiplier":       {func(c *Control, _ *plane.Packet) { c.Multiplier = 0 }, DropMalformed},
		"multipoint":          {func(c *Control, _ *plane.Packet) { c.Multipoint = true }, DropMalformed},
		"no discriminator":    {func(c *Control, _ *plane.Packet) { c.MyDiscriminator = 0 }, DropMalformed},
		"up to nobody":        {func(c *Control, _ *plane.Packet) { c.State, c.YourDiscriminator = Up, 0 }, DropMalformed},
		"wrong discriminator": {func(c *Control, _ *plane.Packet) { c.YourDiscriminator++ }, DropNoSession},
		"another link":        {func(_ *Control, p *plane.Packet) { p.Port++ }, DropNoSession},
		"stranger":            {func(c *Control, p *plane.Packet) { c.YourDiscriminator, p.Source = 0, p.Source.Next() }, DropNoSession},
		"routed":              {func(_ *Control, p *plane.Packet) { p.TTL-- }, DropTTL},
		"authenticated": {func(c *Control, p *plane.Packet) {
			c.Authenticated = true
			p.Payload = append(c.Encode(), 1, 4, 1, 'x')
			p.Payload[3] += 4
		}, DropAuthentication},
	} {
		p := upPair(t, fast, fast)
		p.run(20 * ms)
		before := p.a.state()
		err := p.forge(func(c *Control, packet *plane.Packet) { c.State = Down; test.alter(c, packet) })
		if !errors.Is(err, test.want) || p.a.state() != before {
			t.Errorf("%s: %v and %+v, want %v", name, err, p.a.state(), test.want)
		}
	}
}

func TestOwnStallDoesNotCountAgainstThePeer(t *testing.T) {
	p := upPair(t, fast, fast)
	p.now = p.now.Add(time.Second)
	for _, e := range []*end{p.a, p.b} {
		e.discountStall(p.now, p.now.Sub(e.Deadline()))
	}
	p.run(time.Second)
	if len(p.a.events)+len(p.b.events) > 0 {
		t.Fatalf("events %+v and %+v", p.a.events, p.b.events)
	}

	// A router that is late every time must still find a dead peer.
	for range 10 {
		p.now = p.a.Deadline().Add(5 * ms)
		p.a.discountStall(p.now, 5*ms)
		p.a.Advance(p.now)
	}
	if got := p.a.state(); got.State != Down || got.Failures != 1 {
		t.Errorf("after ten late wakes: %+v", got)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(Control{State: Down, Multiplier: 3, MyDiscriminator: 7, DesiredMinTx: time.Second}.Encode(), true)
	f.Add(Control{State: Up, Poll: true, Demand: true, Multiplier: 255, MyDiscriminator: 7}.Encode(), false)
	f.Fuzz(func(t *testing.T, payload []byte, addressed bool) {
		p := newPair(t, fast, fast)
		p.run(20 * ms)
		if c, err := Decode(payload); err == nil && !c.Authenticated {
			if again, err := Decode(c.Encode()); err != nil || again != c {
				t.Fatalf("%v came back as %v: %v", c, again, err)
			}
			if addressed {
				c.YourDiscriminator = p.a.state().LocalDiscriminator
				payload = c.Encode()
			}
		}
		_ = p.forge(func(_ *Control, packet *plane.Packet) { packet.Payload = payload })
		p.run(5 * time.Second)
		p.expectUp()
	})
}
