package router

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

// A passive port sends no Hellos, by which the engine would find it on another
// port's link. Its IGMP or MLD is heard there, but any host can forge that. So it
// sends a query for a random group, and only that query counts as proof.

const twinProbeSpacing = 5 * time.Second

type twinProbe struct {
	// from is nil once a query has come, right or wrong.
	from  *port
	group netip.Addr
	sent  time.Time
}

func (r *Router) checkForTwin(now time.Time, p *port, packet plane.Packet) {
	family, sender := plane.FamilyOf(packet.Source), r.portWith[packet.Source]
	if sender == nil || packet.Source == p.link.Address(family) || (!p.config.PIM.Passive && !sender.config.PIM.Passive) {
		return
	}
	probe := &p.twinProbes[family]
	if now.Sub(probe.sent) >= twinProbeSpacing {
		*probe = twinProbe{from: sender, group: r.randomGroup(family), sent: now}
		query := gmp.Packet(&gmp.Query{Version: gmp.V3, Group: probe.group, Suppress: true, MaxResponse: time.Second}, packet.Source)
		query.Port = sender.id
		r.env.Forwarder.Send(query)
		return
	}
	decoded, _ := gmp.Decode(packet.Payload, packet.Source, packet.Destination)
	if query, ok := decoded.(*gmp.Query); ok && query.Suppress && probe.from == sender {
		if probe.from = nil; query.Group == probe.group {
			r.engine.ShareLink(now, p.id, sender.id)
		}
	}
}

// randomGroup is in 239.0.0.0/8 or ff15::/16.
func (r *Router) randomGroup(family plane.Family) netip.Addr {
	random := binary.BigEndian.AppendUint64(nil, r.env.Random.Uint64())
	if family == plane.IPv4 {
		return netip.AddrFrom4([4]byte{239, random[0], random[1], random[2]})
	}
	return netip.AddrFrom16([16]byte(append([]byte{0xff, 0x15, 7: 0}, random...)))
}
