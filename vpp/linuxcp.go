package vpp

import (
	"slices"

	"git.fd.io/govpp.git/binapi/lcp"
)

// A claim on the punt socket holds for all of VPP's interfaces, and takes its
// packets from linux-cp. So the router hands on those that Linux still needs:
// the queries that keep its memberships alive, and its own BFD sessions.

// readLinuxTaps gives each link the TAP by which linux-cp shows it to Linux.
func readLinuxTaps(c *client, links *linkSet) error {
	if !c.has(linuxCPMessages) {
		return nil
	}
	const more = -165 // EAGAIN: the list goes on at the reply's cursor
	for request := new(lcp.LcpItfPairGet); ; {
		replies, err := c.exchange(request)
		if err != nil {
			return err
		}
		for _, pair := range listOf[*pairDetails](replies[0]) {
			if l := links.byIndex[uint32(pair.PhySwIfIndex)]; l != nil && pair.HostIfType == lcp.LCP_API_ITF_HOST_TAP {
				l.linuxTap = links.byIndex[uint32(pair.HostSwIfIndex)]
			}
		}
		end := listOf[*lcp.LcpItfPairGetReply](replies[0])
		if len(end) != 1 || end[0].Retval != more {
			return nil
		}
		request.Cursor = end[0].Cursor
	}
}

// sendToLinux hands on a frame as it came in on a link, if linux-cp has that link.
func (s *sender) sendToLinux(l *link, data []byte) {
	switch {
	case l.linuxTap == nil:
	case len(data) > bufferSize:
		s.drops.add(l.Port, dropTooBig)
	default:
		s.enqueue(dataLane, outgoing{port: l.Port, datagram: slices.Concat(descriptor(l.linuxTap.index, transmitFrame), data)})
	}
}
