// Package bfd is asynchronous single-hop BFD (RFC 5880 and RFC 5881).
package bfd

import (
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Config holds a session's timers. The zero Config means no BFD.
type Config struct {
	Interval   time.Duration
	Multiplier uint8
}

// Enabled reports whether BFD is configured.
func (c Config) Enabled() bool { return c.Interval > 0 }

// Peer identifies a session.
type Peer struct {
	Port    plane.Port
	Address netip.Addr
}

// Session is a session that the router wants.
type Session struct {
	Peer   Peer
	Local  netip.Addr
	Config Config
}
