package linux

import (
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/dataplane"
	"github.com/drlbrouter/drlbrouter/internal/linux/host"
	"github.com/drlbrouter/drlbrouter/pipeline"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Receive rings share a budget, so that hundreds of links do not take gigabytes.
const (
	ringBudget             = 128 << 20
	leastRing, largestRing = 256 << 10, 8 << 20
)

func ringBytes(queues int) int {
	share := min(max(ringBudget/queues, leastRing), largestRing)
	return 1 << (bits.Len(uint(share)) - 1)
}

// againstXDP says why auto must not send by AF_XDP on a link, if there is a reason.
func againstXDP(kernel host.Link) string {
	switch {
	case kernel.MAC == nil:
		return "the link has no Ethernet header"
	case kernel.Qdisc != "":
		return fmt.Sprintf("AF_XDP would pass by the link's %s qdisc", kernel.Qdisc)
	case kernel.Kind != "veth":
		return "AF_XDP is chosen only on veth"
	}
	return ""
}

// needsReopening reports whether the kernel's link is no longer the one that the port was opened for.
func (l *link) needsReopening() bool {
	return l.kernel.Index != l.opened.Index || !l.kernel.Enabled ||
		l.kernel.MTU > l.opened.MTU || // its buffers are too small
		l.config.Driver == plane.DriverAuto && againstXDP(l.kernel) != againstXDP(l.opened)
}

func (l *link) openPort() (err error) {
	workers := l.plane.workers
	target := dataplane.Link{
		Index: l.kernel.Index, MTU: l.kernel.MTU, Ethernet: l.kernel.MAC != nil,
		RingBytes: ringBytes(len(l.plane.links) * workers),
	}
	l.opened = l.kernel
	reason := "configured"
	switch l.config.Driver {
	case plane.DriverAFXDP:
		return l.openXDP(target)
	case plane.DriverAuto:
		if reason = againstXDP(l.kernel); reason != "" {
			break
		}
		if l.port, err = dataplane.OpenHybrid(target, workers); err == nil {
			l.driver, l.driverReason = plane.DriverAFXDP, "an unshaped veth: sends by AF_XDP, receives by AF_PACKET"
			return nil
		}
		reason = "AF_XDP is not available: " + err.Error()
	}
	if l.port, err = dataplane.OpenPacket(target, workers); err != nil {
		return fmt.Errorf("cannot open AF_PACKET: %w", nameCapability(err, "NET_RAW"))
	}
	l.driver, l.driverReason = plane.DriverAFPacket, reason
	return nil
}

func (l *link) openXDP(target dataplane.Link) error {
	port, mode, err := dataplane.OpenXDP(target)
	if err != nil {
		return fmt.Errorf("cannot open AF_XDP: %w", err)
	}
	l.port, l.driver, l.driverReason = port, plane.DriverAFXDP, "configured; generic mode"
	switch {
	case mode.ZeroCopy:
		l.driverReason = "configured; native mode, zero-copy"
	case mode.Native:
		l.driverReason = "configured; native mode"
	}
	return nil
}

// attach gives the pipeline the open port, or what has changed of its link.
func (l *link) attach() error {
	next := pipeline.Link{Port: l.port, MTU: l.mtu(), Address: firstIPv6(l.addresses())}
	if l.ipStack != nil {
		next.MAC = l.ipStack.mac
	} else {
		copy(next.MAC[:], l.kernel.MAC)
	}
	next.Ethernet = next.MAC != [6]byte{}
	if next == l.attached {
		return nil
	}
	l.attached = next
	err := l.plane.pipeline.Attach(l.config.Port, next)
	if err != nil {
		l.close()
	}
	return err
}

// firstIPv6 prefers a routable address to a link-local one.
func firstIPv6(prefixes []netip.Prefix) netip.Addr {
	for _, prefix := range prefixes {
		if address := prefix.Addr(); address.Is6() && address.IsGlobalUnicast() {
			return address
		}
	}
	return plane.Link{Addresses: prefixes}.Address(plane.IPv6)
}
