package vpp

import (
	"sync"

	"github.com/drlbrouter/drlbrouter/plane"
)

// drop is a reason for which a packet was lost.
type drop int

const (
	dropInVPP drop = iota
	dropMalformed
	dropControlQueueFull
	dropSignalQueueFull
	dropRegisterQueueFull
	dropTTLExpired
	dropTooBig
	dropSendQueueFull
	dropSendFailed
	dropCount
)

var dropReasons = [dropCount]plane.DropReason{
	dropInVPP:             "in_vpp",
	dropMalformed:         "malformed",
	dropControlQueueFull:  "control_queue_full",
	dropSignalQueueFull:   "signal_queue_full",
	dropRegisterQueueFull: "register_queue_full",
	dropTTLExpired:        "ttl_expired",
	dropTooBig:            "too_big",
	dropSendQueueFull:     "send_queue_full",
	dropSendFailed:        "send_failed",
}

// dropCounts are the router's own drops on each configured port.
type dropCounts struct {
	mu    sync.Mutex
	ports map[plane.Port]*[dropCount]uint64
}

func (d *dropCounts) keep(interfaces []plane.Interface) {
	d.mu.Lock()
	defer d.mu.Unlock()
	kept := make(map[plane.Port]*[dropCount]uint64, len(interfaces))
	for _, i := range interfaces {
		if kept[i.Port] = d.ports[i.Port]; kept[i.Port] == nil {
			kept[i.Port] = new([dropCount]uint64)
		}
	}
	d.ports = kept
}

func (d *dropCounts) add(port plane.Port, reason drop) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if counts := d.ports[port]; counts != nil {
		counts[reason]++
	}
}

func (d *dropCounts) addTo(port plane.Port, t traffic) plane.PortCounters {
	d.mu.Lock()
	defer d.mu.Unlock()
	counts := d.ports[port]
	if counts == nil {
		return plane.PortCounters{}
	}
	counts[dropInVPP] = t.dropped.packets
	counters := plane.PortCounters{
		ReceivedPackets: t.received.packets, ReceivedBytes: t.received.bytes,
		SentPackets: t.sent.packets, SentBytes: t.sent.bytes,
	}
	for reason, packets := range counts {
		counters.Drops = append(counters.Drops, plane.DropCount{Reason: dropReasons[reason], Packets: packets})
	}
	return counters
}
