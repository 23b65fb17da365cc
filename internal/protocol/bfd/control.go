package bfd

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"
)

// Port is the UDP port of single-hop control packets (RFC 5881 section 4).
const Port = 3784

// State is a session's state (RFC 5880 section 4.1).
type State uint8

// The states, by their numbers on the wire.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

func (s State) String() string { return [...]string{"admin-down", "down", "init", "up"}[s&3] }

// Diagnostic is the reason for a session's latest change of state.
type Diagnostic uint8

// The diagnostics that this implementation sends.
const (
	NoDiagnostic         Diagnostic = 0
	DetectionTimeExpired Diagnostic = 1
	NeighborSignaledDown Diagnostic = 3
	AdministrativelyDown Diagnostic = 7
)

func (d Diagnostic) String() string {
	names := [...]string{
		"none", "detection time expired", "echo function failed", "neighbor signaled session down",
		"forwarding plane reset", "path down", "concatenated path down", "administratively down",
		"reverse concatenated path down",
	}
	if int(d) < len(names) {
		return names[d]
	}
	return fmt.Sprint("diagnostic ", uint8(d))
}

// Control is the mandatory section of a control packet (RFC 5880 section 4.1).
type Control struct {
	Diagnostic                                     Diagnostic
	State                                          State
	Poll, Final, ControlPlaneIndependent           bool
	Authenticated, Demand, Multipoint              bool
	Multiplier                                     uint8
	MyDiscriminator, YourDiscriminator             uint32
	DesiredMinTx, RequiredMinRx, RequiredMinEchoRx time.Duration
}

const (
	version     = 1
	controlSize = 24
	// minAuthenticationSize is the type and length of the optional section.
	minAuthenticationSize = 2
)

// flags returns the flags from the lowest bit up.
func (c *Control) flags() [6]*bool {
	return [...]*bool{&c.Multipoint, &c.Demand, &c.Authenticated, &c.ControlPlaneIndependent, &c.Final, &c.Poll}
}

// Decode reads a UDP payload, and checks its version and length. The error is a Drop.
func Decode(payload []byte) (Control, error) {
	if len(payload) < controlSize || payload[0]>>5 != version {
		return Control{}, DropMalformed
	}
	word := func(offset int) uint32 { return binary.BigEndian.Uint32(payload[offset:]) }
	c := Control{
		Diagnostic: Diagnostic(payload[0] & 0x1f), State: State(payload[1] >> 6), Multiplier: payload[2],
		MyDiscriminator: word(4), YourDiscriminator: word(8),
		DesiredMinTx:      time.Duration(word(12)) * time.Microsecond,
		RequiredMinRx:     time.Duration(word(16)) * time.Microsecond,
		RequiredMinEchoRx: time.Duration(word(20)) * time.Microsecond,
	}
	for bit, flag := range c.flags() {
		*flag = payload[1]>>bit&1 != 0
	}
	length := int(payload[3])
	if length < controlSize || length > len(payload) || c.Authenticated && length < controlSize+minAuthenticationSize {
		return Control{}, DropMalformed
	}
	return c, nil
}

// Encode returns the UDP payload, which has no authentication section.
func (c Control) Encode() []byte {
	payload := append(make([]byte, 0, controlSize), version<<5|byte(c.Diagnostic), byte(c.State)<<6, c.Multiplier, controlSize)
	for bit, flag := range c.flags() {
		if *flag {
			payload[1] |= 1 << bit
		}
	}
	payload = binary.BigEndian.AppendUint32(payload, c.MyDiscriminator)
	payload = binary.BigEndian.AppendUint32(payload, c.YourDiscriminator)
	for _, interval := range [...]time.Duration{c.DesiredMinTx, c.RequiredMinRx, c.RequiredMinEchoRx} {
		payload = binary.BigEndian.AppendUint32(payload, uint32(min(interval.Microseconds(), math.MaxUint32)))
	}
	return payload
}

func (c Control) String() string {
	text := fmt.Sprintf("%v, discriminators %d/%d, transmit %v, receive %v, multiplier %d",
		c.State, c.MyDiscriminator, c.YourDiscriminator, c.DesiredMinTx, c.RequiredMinRx, c.Multiplier)
	names := [...]string{"multipoint", "demand", "authenticated", "control plane independent", "final", "poll"}
	for bit, flag := range c.flags() {
		if *flag {
			text += ", " + names[bit]
		}
	}
	if c.Diagnostic != NoDiagnostic {
		text += " (" + c.Diagnostic.String() + ")"
	}
	return text
}

// Drop is why a packet was discarded. Its value names a counter.
type Drop string

// The reasons for discarding a packet.
const (
	DropMalformed      Drop = "bfd_malformed"
	DropTTL            Drop = "bfd_ttl"
	DropNoSession      Drop = "bfd_no_session"
	DropAuthentication Drop = "bfd_authentication"
)

// Drops lists every Drop.
var Drops = []Drop{DropMalformed, DropTTL, DropNoSession, DropAuthentication}

func (d Drop) Error() string { return string(d) }
