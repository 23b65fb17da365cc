package pipeline

import (
	"slices"
	"syscall"
	"testing"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/plane"
)

// refusing loses the first of the frames that it is given, for a cause.
type refusing struct {
	*dataplane.Memory
	classes []dataplane.Class
}

func (p *refusing) Transmit(class dataplane.Class, frames []dataplane.Frame) dataplane.Losses {
	p.classes = append(p.classes, class)
	return dataplane.Losses{Refused: 1, Bytes: len(frames[0].Data), Cause: syscall.ENOKEY}
}

func TestRefusalsAreCountedApartWithTheirCause(t *testing.T) {
	r := newRig(t, plane.IPv4)
	port := &refusing{Memory: r.links[lan]}
	must(t, r.Attach(lan, Link{Port: port, Ethernet: true, MAC: macOf(lan), MTU: 1500}))
	r.Update([]plane.Entry{{Flow: r.flow, Input: up, Wanted: []plane.Port{lan}, Served: []plane.Port{lan}}}, nil)
	r.Send(plane.Packet{Port: lan, Source: r.flow.Source, Destination: r.flow.Group, Protocol: plane.PIM, TTL: 1})
	long, short := framed(9, datagram(r.flow, 9, make([]byte, 900))), framed(9, datagram(r.flow, 9, make([]byte, 100)))
	r.inject(up, dataplane.Frame{Data: long}, dataplane.Frame{Data: short})

	counters := r.PortCounters(lan)
	drops := slices.DeleteFunc(counters.Drops, func(d plane.DropCount) bool { return d.Packets == 0 })
	if count, cause := r.Refusals(lan); count != 2 || cause != syscall.ENOKEY || !slices.Equal(drops, []plane.DropCount{{Reason: "send_refused", Packets: 2}}) {
		t.Errorf("%d refusals for %v, and the drops are %v", count, cause, drops)
	}
	if counters.SentPackets != 1 || int(counters.SentBytes) != len(short) || !slices.Equal(port.classes, []dataplane.Class{dataplane.Control, dataplane.Data}) {
		t.Errorf("sent %d packets of %d bytes, in the classes %v", counters.SentPackets, counters.SentBytes, port.classes)
	}
}

func TestFramesFromASharedMACAreForwarded(t *testing.T) {
	bothFamilies(t, func(r *rig) {
		must(r.t, r.Attach(up, Link{Port: r.links[up], Ethernet: true, MAC: macOf(up), MTU: 1500, SharedMAC: true}))
		r.Update([]plane.Entry{{Flow: r.flow, Input: up, Wanted: []plane.Port{lan}, Served: []plane.Port{lan}}}, nil)
		for _, size := range []int{1, 100} { // the first is too short for parsePlain in IPv4
			r.inject(up, dataplane.Frame{Data: framed(up, datagram(r.flow, 9, make([]byte, size)))})
		}
		if len(r.sent[lan]) != 2 {
			r.t.Errorf("%d of 2 were forwarded", len(r.sent[lan]))
		}
	})
}
