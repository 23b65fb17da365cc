package bfd

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/plane"
)

// RFC 5881 sections 4 and 5.
const (
	firstSourcePort = 49152
	sourcePortCount = 16384
	singleHopTTL    = 255
)

// Event is a session's change of state.
type Event struct {
	Peer       Peer
	From, To   State
	Diagnostic Diagnostic
	// Failed is true when the peer was Up and is lost. A peer that turns BFD off,
	// or never answers, has not failed (RFC 5882 sections 3.2 and 4.1).
	Failed bool
	// PeerOff is true when the peer has turned the session off. That may change no state.
	PeerOff bool
}

// SessionState is a snapshot of a session.
type SessionState struct {
	Peer               Peer
	Local              netip.Addr
	State, RemoteState State
	Diagnostic         Diagnostic
	// Since is the time of the latest change of state.
	Since                                   time.Time
	LocalDiscriminator, RemoteDiscriminator uint32
	// TransmitInterval and DetectionTime are as negotiated. The latter is zero
	// while the peer is silent.
	TransmitInterval, DetectionTime time.Duration
	// Failures counts the session's Failed events.
	Failures int
}

// Table holds every session. It has no socket, goroutine or clock: its methods
// queue packets and events, which Flush returns.
type Table struct {
	random *rand.Rand
	// A removed session stays, in AdminDown, while it is saying so.
	byPeer          map[Peer]*session
	byDiscriminator map[uint32]*session
	sourcePortInUse map[uint16]bool

	transmitTimers, detectionTimers timers.Queue[*session]

	packets []plane.Packet
	events  []Event
}

// NewTable returns a table without sessions.
func NewTable(random *rand.Rand) *Table {
	return &Table{
		random: random, byPeer: map[Peer]*session{}, byDiscriminator: map[uint32]*session{},
		sourcePortInUse: map[uint16]bool{},
	}
}

// Set makes the given sessions the only ones. Those that stay keep their state.
func (t *Table) Set(now time.Time, sessions []Session) {
	wanted := make(map[Peer]bool, len(sessions))
	for _, want := range sessions {
		wanted[want.Peer] = true
		switch s := t.byPeer[want.Peer]; {
		case s == nil:
			t.add(now, want)
		case s.state == AdminDown:
			// The rest of its farewell would take the new session down.
			t.forget(s)
			t.add(now, want)
		case s.Session != want:
			t.change(now, s, want)
		}
	}
	for _, s := range t.sorted() {
		if !wanted[s.Peer] {
			t.remove(now, s)
		}
	}
}

// Shutdown removes every session, and tells the peers that this is no failure.
func (t *Table) Shutdown(now time.Time) { t.Set(now, nil) }

func (t *Table) add(now time.Time, want Session) {
	s := &session{Session: want, state: Down, since: now, remote: unheard}
	for s.discriminator == 0 || t.byDiscriminator[s.discriminator] != nil {
		s.discriminator = t.random.Uint32()
	}
	for s.sourcePort == 0 || t.sourcePortInUse[s.sourcePort] && len(t.sourcePortInUse) < sourcePortCount {
		s.sourcePort = uint16(firstSourcePort + t.random.IntN(sourcePortCount))
	}
	t.byPeer[s.Peer], t.byDiscriminator[s.discriminator], t.sourcePortInUse[s.sourcePort] = s, s, true
	s.negotiate()
	t.transmit(now, s)
}

// change applies new settings at once, as far as RFC 5880 section 6.8.3 allows.
func (t *Table) change(now time.Time, s *session, want Session) {
	before := s.detectionTime()
	s.Session = want
	s.negotiate()
	if s.detectionTimer.Running() {
		heard := t.detectionTimers.When(&s.detectionTimer).Add(-before)
		t.detectionTimers.Set(&s.detectionTimer, heard.Add(s.detectionTime()), s)
	}
	t.schedule(now, s)
}

// remove announces AdminDown (RFC 5880 section 6.8.16). An Up session repeats it
// at its old pace, since that is what the peer's Detection Time still follows.
func (t *Table) remove(now time.Time, s *session) {
	if s.failures > 0 && s.state == Down && s.remote == unheard {
		// This router may be the deaf one, and AdminDown would make the peer let it in again.
		t.setState(now, s, AdminDown, AdministrativelyDown)
		t.forget(s)
		return
	}
	pace, farewells := s.inForce, 1
	if s.state == Up {
		farewells = int(s.Config.Multiplier)
	}
	t.detectionTimers.Stop(&s.detectionTimer)
	t.setState(now, s, AdminDown, AdministrativelyDown)
	s.inForce, s.farewells = pace, farewells
	t.transmit(now, s)
}

func (t *Table) forget(s *session) {
	t.transmitTimers.Stop(&s.transmitTimer)
	delete(t.byPeer, s.Peer)
	delete(t.byDiscriminator, s.discriminator)
	delete(t.sourcePortInUse, s.sourcePort)
}

// Receive follows RFC 5880 section 6.8.6. The error is a Drop. Any answer is due
// at once but left to Advance, so that a flood of packets queues no flood of answers.
func (t *Table) Receive(now time.Time, p plane.Packet) error {
	c, err := Decode(p.Payload)
	if err != nil {
		return err
	}
	s, err := t.find(p, c)
	if err != nil || s.state == AdminDown {
		return err
	}
	if c.State == AdminDown && s.remote.State != AdminDown && s.state == Down {
		t.events = append(t.events, Event{Peer: s.Peer, From: Down, To: Down, PeerOff: true})
	}
	s.remote, s.reprieved = c, false
	if c.Final {
		s.inForce, s.polling = s.announced, false
	}
	s.negotiate()
	if state := s.next(c.State); state == Down {
		t.setState(now, s, state, NeighborSignaledDown)
	} else {
		t.setState(now, s, state, NoDiagnostic)
	}
	s.finalDue = s.finalDue || c.Poll
	t.detectionTimers.Set(&s.detectionTimer, now.Add(s.detectionTime()), s)
	t.schedule(now, s)
	return nil
}

func (t *Table) find(p plane.Packet, c Control) (*session, error) {
	s := t.byDiscriminator[c.YourDiscriminator]
	if c.YourDiscriminator == 0 {
		s = t.byPeer[Peer{Port: p.Port, Address: p.Source}]
	}
	switch {
	case c.Multiplier == 0, c.Multipoint, c.MyDiscriminator == 0, c.YourDiscriminator == 0 && c.State > Down:
		return nil, DropMalformed
	case s == nil || s.Peer.Port != p.Port || s.Peer.Address.Is4() != p.Source.Is4():
		return nil, DropNoSession
	case p.TTL != singleHopTTL:
		return nil, DropTTL
	case c.Authenticated:
		return nil, DropAuthentication
	}
	return s, nil
}

func (t *Table) setState(now time.Time, s *session, state State, diagnostic Diagnostic) {
	if state == s.state {
		return
	}
	failed := s.state == Up && state == Down && s.remote.State != AdminDown
	if failed {
		s.failures++
	}
	t.events = append(t.events, Event{Peer: s.Peer, From: s.state, To: state, Diagnostic: diagnostic, Failed: failed, PeerOff: s.remote.State == AdminDown})
	s.state, s.diagnostic, s.since, s.changed = state, diagnostic, now, true
	s.negotiate()
}

// Advance runs the timers that are due.
func (t *Table) Advance(now time.Time) {
	for s, ok := t.detectionTimers.Expire(now); ok; s, ok = t.detectionTimers.Expire(now) {
		s.remote = unheard
		t.setState(now, s, Down, DetectionTimeExpired)
		t.schedule(now, s)
	}
	for s, ok := t.transmitTimers.Expire(now); ok; s, ok = t.transmitTimers.Expire(now) {
		t.transmit(now, s)
	}
}

// discountStall takes a time in which this router did not run off its peers' silence.
// One that had run out gets a last moment, for packets that wait to be read.
func (t *Table) discountStall(now time.Time, stall time.Duration) {
	for _, s := range t.byPeer {
		if !s.detectionTimer.Running() {
			continue
		}
		left := min(t.detectionTimers.When(&s.detectionTimer).Sub(now)+stall, s.detectionTime())
		if left < stallThreshold && !s.reprieved {
			left, s.reprieved = stallThreshold, true
		}
		t.detectionTimers.Set(&s.detectionTimer, now.Add(left), s)
	}
}

// Deadline returns when Advance is next needed, or the zero Time.
func (t *Table) Deadline() time.Time {
	return timers.Earliest(t.transmitTimers.Deadline(), t.detectionTimers.Deadline())
}

// Flush returns the packets to send and the events, in order.
func (t *Table) Flush() ([]plane.Packet, []Event) {
	packets, events := t.packets, t.events
	t.packets, t.events = nil, nil
	return packets, events
}

func (t *Table) schedule(now time.Time, s *session) {
	switch {
	case s.changed || s.finalDue:
		t.transmitTimers.Lower(&s.transmitTimer, now, s)
	case s.periodic() || s.farewells > 0:
		wait := time.Duration(float64(s.transmitInterval()) * s.jitter)
		t.transmitTimers.Set(&s.transmitTimer, s.lastSent.Add(wait), s)
	default:
		t.transmitTimers.Stop(&s.transmitTimer)
	}
}

// transmit follows RFC 5880 section 6.8.7. A Final leaves the periodic packets,
// which may carry a Poll of this side's, on their schedule.
func (t *Table) transmit(now time.Time, s *session) {
	c := s.control()
	if s.finalDue {
		c.Final = true
	} else {
		c.Poll = s.polling
		spread := 0.25
		if s.Config.Multiplier == 1 {
			spread = 0.15
		}
		s.lastSent, s.jitter = now, 0.75+spread*t.random.Float64()
	}
	s.changed, s.finalDue = false, false
	t.packets = append(t.packets, plane.Packet{
		Port: s.Peer.Port, Source: s.Local, Destination: s.Peer.Address, Protocol: plane.UDP,
		TTL: singleHopTTL, TrafficClass: plane.NetworkControl,
		SourcePort: s.sourcePort, DestinationPort: Port, Payload: c.Encode(),
	})
	t.schedule(now, s)
	if s.state == AdminDown {
		if s.farewells--; s.farewells == 0 {
			t.forget(s)
		}
	}
}

// States returns the sessions, sorted by port and address.
func (t *Table) States() []SessionState {
	states := make([]SessionState, 0, len(t.byPeer))
	for _, s := range t.sorted() {
		states = append(states, SessionState{
			Peer: s.Peer, Local: s.Local, State: s.state, RemoteState: s.remote.State, Diagnostic: s.diagnostic,
			Since: s.since, LocalDiscriminator: s.discriminator, RemoteDiscriminator: s.remote.MyDiscriminator,
			TransmitInterval: s.transmitInterval(), DetectionTime: s.detectionTime(), Failures: s.failures,
		})
	}
	return states
}

// sorted leaves out the removed sessions.
func (t *Table) sorted() []*session {
	sessions := slices.SortedFunc(maps.Values(t.byPeer), func(a, b *session) int {
		return cmp.Or(cmp.Compare(a.Peer.Port, b.Peer.Port), a.Peer.Address.Compare(b.Peer.Address))
	})
	return slices.DeleteFunc(sessions, func(s *session) bool { return s.state == AdminDown })
}
