package bfd

import (
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
)

// slowInterval is the least interval of a session that is not Up (RFC 5880 section 6.8.3).
const slowInterval = time.Second

// session holds the variables of RFC 5880 section 6.8.1.
type session struct {
	Session
	state         State
	diagnostic    Diagnostic
	since         time.Time
	failures      int
	discriminator uint32
	sourcePort    uint16
	// remote is the peer's latest packet.
	remote Control
	// reprieved is set once the present silence has outlasted a stall.
	reprieved bool

	// announced is what packets carry. inForce lags behind it, where that is the
	// safe side, until the peer has answered the Poll.
	announced, inForce timing
	polling            bool

	// changed and finalDue ask for a packet ahead of the periodic one.
	changed, finalDue bool
	lastSent          time.Time
	// jitter is the share of the interval to wait after lastSent.
	jitter float64
	// farewells counts the AdminDown packets that a removed session has yet to send.
	farewells int

	transmitTimer, detectionTimer timers.Timer
}

type timing struct {
	transmit, receive time.Duration
	// multiplier is polled for too, or a peer in Demand mode would never hear of
	// a new one (RFC 5880 section 6.6).
	multiplier uint8
}

// unheard stands in for the packet of a peer that is silent.
var unheard = Control{State: Down, RequiredMinRx: time.Microsecond}

// transmitInterval is before jitter (RFC 5880 section 6.8.7).
func (s *session) transmitInterval() time.Duration {
	return max(s.inForce.transmit, s.remote.RequiredMinRx)
}

// detectionTime is zero while the peer is silent (RFC 5880 section 6.8.4).
func (s *session) detectionTime() time.Duration {
	return time.Duration(s.remote.Multiplier) * max(s.inForce.receive, s.remote.DesiredMinTx)
}

// periodic reports whether the peer wants periodic packets (RFC 5880 section 6.8.7).
func (s *session) periodic() bool {
	demand := s.remote.Demand && s.state == Up && s.remote.State == Up
	return s.remote.RequiredMinRx > 0 && (!demand || s.polling)
}

// negotiate moves towards the configured intervals, one Poll Sequence at a time
// and with a packet that is no Final between two (RFC 5880 section 6.8.3).
func (s *session) negotiate() {
	want := timing{transmit: s.Config.Interval, receive: s.Config.Interval, multiplier: s.Config.Multiplier}
	switch {
	case s.state != Up:
		want.transmit = max(want.transmit, slowInterval)
		s.announced, s.inForce, s.polling = want, want, false
	case !s.polling && !s.remote.Final && want != s.announced:
		s.announced, s.polling = want, true
		s.inForce.transmit, s.inForce.receive = min(s.inForce.transmit, want.transmit), max(s.inForce.receive, want.receive)
	}
}

// next is the state machine of RFC 5880 section 6.8.6.
func (s *session) next(remote State) State {
	switch {
	case remote == AdminDown, s.state == Up && remote == Down:
		return Down
	case s.state == Down && remote == Down:
		return Init
	case s.state == Down && remote == Init, s.state == Init && remote != Down:
		return Up
	}
	return s.state
}

func (s *session) control() Control {
	return Control{
		Diagnostic: s.diagnostic, State: s.state, Multiplier: s.Config.Multiplier,
		MyDiscriminator: s.discriminator, YourDiscriminator: s.remote.MyDiscriminator,
		DesiredMinTx: s.announced.transmit, RequiredMinRx: s.announced.receive,
	}
}
