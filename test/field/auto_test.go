package field

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/plane"
)

func usesDriver(driver plane.Driver, reason string) func(status.Interface) bool {
	return func(s status.Interface) bool {
		return s.Up && s.Driver == driver && strings.Contains(s.DriverReason, reason)
	}
}

func TestAutoKeepsToAShaper(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		lab.NeedRealRoot(n.T) // or the other tests may have used up the locked memory
		r1, flows := n.oneRouter(), n.ssm(1)
		lan := r1.Interface("lan0")
		n.start()
		listener := n.Listen(n.listener, flows...)
		n.Send(flows, lab.Traffic{})
		n.awaitInterface(lan, "to send by AF_XDP", usesDriver(plane.DriverAFXDP, "veth"))
		listener.Await(flows)

		// Its bucket is too small for a large datagram, so one that arrives has passed it by.
		shaper := &netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: n.Link(lan).Attrs().Index, Parent: netlink.HANDLE_ROOT},
			Rate:       1e6, Limit: 1e5, Buffer: netlink.Xmittime(1e6, 500),
		}
		n.Must(n.Namespace(r1).QdiscAdd(shaper))
		n.awaitInterface(lan, "to leave AF_XDP", usesDriver(plane.DriverAFPacket, "tbf"))
		listener.Await(flows)
		for _, flow := range flows {
			receiver, sender := n.receiver(n.listener, flow), n.sender(flow)
			sender.send(payload(1000))
			sender.send(payload(10))
			receiver.want(payload(10))
		}

		n.Must(n.Namespace(r1).QdiscDel(shaper))
		n.awaitInterface(lan, "to return to AF_XDP", usesDriver(plane.DriverAFXDP, "veth"))
		listener.Await(flows)
	})
}

func TestAutoFallsBackWithoutLockedMemory(t *testing.T) {
	eachDriver(t, anyDriver, func(n *network) {
		r1 := n.oneRouter()
		n.build()
		n.Start(r1, append([]string{"prlimit", "--memlock=0"}, confined(",+net_raw,+net_admin")...)...)
		n.awaitInterface(r1.Interface("lan0"), "to fall back", usesDriver(plane.DriverAFPacket, "AF_XDP is not available"))
		n.stream(n.ssm(1))
	})
}
