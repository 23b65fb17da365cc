package drill

import (
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Adjacency is one life of a PIM neighbour, or of a BFD session that is up.
type Adjacency struct {
	router *topology.Node
	peer   netip.Addr
	since  int64
}

// Adjacencies returns those that the routers have now.
func Adjacencies(l *lab.Lab, routers ...*topology.Node) (all []Adjacency) {
	l.T.Helper()
	for _, router := range routers {
		for _, session := range Show[status.Session](l, router, "bfd") {
			if session.State == "up" {
				all = append(all, Adjacency{router, session.Peer, session.Since.UnixNano()})
			}
		}
		for _, neighbor := range Show[status.Neighbor](l, router, "neighbors") {
			all = append(all, Adjacency{router, neighbor.Address, neighbor.Since.UnixNano()})
		}
	}
	return all
}

// Dropped returns the peer of each earlier adjacency that has not lasted.
func Dropped(earlier, later []Adjacency) (peers []netip.Addr) {
	for _, a := range earlier {
		if !slices.Contains(later, a) {
			peers = append(peers, a.peer)
		}
	}
	return peers
}
