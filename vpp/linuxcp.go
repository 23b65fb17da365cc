package vpp

import (
	"errors"
	"maps"
	"slices"

	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/lcp"
)

// A claim on the punt socket holds for all of VPP's interfaces, and takes its
// packets from linux-cp. So the router hands on those that Linux still needs:
// the queries that keep its memberships alive, and its own BFD sessions.

// listGoesOn is VPP's EAGAIN: the rest of the list is at the reply's cursor.
const listGoesOn api.VPPApiError = -165

// linuxTapReader asks for linux-cp's pairs only when interfaces come or go, as
// each pair's TAP does, since VPP stops its workers to list them.
type linuxTapReader struct {
	// indexes are the interfaces that there were at the last asking.
	indexes []uint32
	pairs   []*pairDetails
}

// read gives each link the TAP by which linux-cp shows it to Linux.
func (r *linuxTapReader) read(c *client, links *linkSet) (err error) {
	if indexes := slices.Sorted(maps.Keys(links.byIndex)); !slices.Equal(indexes, r.indexes) && c.has(linuxCPMessages) {
		r.indexes = indexes
		r.pairs, err = readPairs(c)
	}
	for _, pair := range r.pairs {
		if l := links.byIndex[uint32(pair.PhySwIfIndex)]; l != nil && pair.HostIfType == lcp.LCP_API_ITF_HOST_TAP {
			l.linuxTap = links.byIndex[uint32(pair.HostSwIfIndex)]
		}
	}
	return err
}

func readPairs(c *client) (pairs []*pairDetails, err error) {
	for request := new(lcp.LcpItfPairGet); ; {
		replies, err := c.exchange(request)
		if err != nil {
			return nil, err
		}
		pairs = append(pairs, listOf[*pairDetails](replies[0])...)
		switch end, err := answer[*lcp.LcpItfPairGetReply](request, replies[0]); {
		case errors.Is(err, listGoesOn):
			request.Cursor = end.Cursor
		case errors.Is(err, api.VPPApiError(api.INVALID_VALUE)): // the pairs from the cursor on have just been deleted
			return pairs, nil
		default:
			return pairs, err
		}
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
