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
	dropReceiveOverrun
	dropReceiveError
	dropOutputError
	dropPuntSocketFull
	dropInjectionFailed
	dropUnknownInterface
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
	dropReceiveOverrun:    "receive_overrun",
	dropReceiveError:      "receive_error",
	dropOutputError:       "output_error",
	dropPuntSocketFull:    "punt_socket_full",
	dropInjectionFailed:   "injection_failed",
	dropUnknownInterface:  "unknown_interface",
}

// dropCounts are the router's own drops on each configured port, and under NoPort all the others.
type dropCounts struct {
	mu     sync.Mutex
	ports  map[plane.Port]*[dropCount]uint64
	global [dropCount]uint64
}

func (d *dropCounts) keep(interfaces []plane.Interface) {
	d.mu.Lock()
	defer d.mu.Unlock()
	kept := map[plane.Port]*[dropCount]uint64{plane.NoPort: &d.global}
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

func (d *dropCounts) addGlobal(reason drop, packets uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.global[reason] += packets
}

func (d *dropCounts) addTo(port plane.Port, t traffic) plane.PortCounters {
	d.mu.Lock()
	defer d.mu.Unlock()
	counts := d.ports[port]
	if counts == nil {
		return plane.PortCounters{}
	}
	counts[dropInVPP], counts[dropReceiveOverrun] = t.dropped, t.overrun
	counts[dropReceiveError], counts[dropOutputError] = t.receiveErrors, t.outputErrors
	counters := plane.PortCounters{
		ReceivedPackets: t.received.packets, ReceivedBytes: t.received.bytes,
		SentPackets: t.sent.packets, SentBytes: t.sent.bytes,
	}
	for reason, packets := range counts {
		counters.Drops = append(counters.Drops, plane.DropCount{Reason: dropReasons[reason], Packets: packets})
	}
	return counters
}
