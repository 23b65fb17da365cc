package host

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// requester asks the kernel for its routes, on a socket of its own.
type requester struct {
	socket *nl.SocketHandle
}

func newRequester() (*requester, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	return &requester{&nl.SocketHandle{Socket: socket}}, nil
}

func (r *requester) close() { r.socket.Close() }

func (r *requester) ask(kind, flags int, header []byte, each func(message []byte)) error {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: r.socket}
	request.AddRawData(header)
	return request.ExecuteIter(unix.NETLINK_ROUTE, 0, func(message []byte) bool {
		each(message)
		return true
	})
}

// asker sends a request, and calls each with every message of the answer.
type asker func(kind, flags int, header []byte, each func(message []byte)) error

// awaitChanges returns when any change that the kernel has announced is
// complete. It announces the loss of a link or an address before it removes the
// routes, all under a lock that a route dump does not take but this request does.
func awaitChanges(ask asker) error {
	const loopbackIndex = 1
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = loopbackIndex
	return ask(unix.RTM_GETLINK, 0, header.Serialize(), func([]byte) {})
}

// extraIPv6Dumps bounds the work on a table that never stops changing.
const extraIPv6Dumps = 2

// readTable returns a table that is right once the notifications since the call
// have been applied to it. disturbed reports whether there are any.
func readTable(ask asker, disturbed func() bool) (*table, error) {
	if err := awaitChanges(ask); err != nil {
		return nil, err
	}
	t := newTable()
	err := ask(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP, make([]byte, sizeofNexthopMsg), func(message []byte) {
		t.addNexthop(message)
	})
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // before Linux 5.3
		return nil, err
	}
	err = t.dumpRoutes(ask, unix.AF_UNSPEC)
	// When the IPv6 table changes, its dump finds its place again by counting. It
	// then repeats or skips routes that did not change, and is not marked as
	// interrupted. What one dump skips, another is likely to have.
	for n := 0; err == nil && n < extraIPv6Dumps && disturbed(); n++ {
		err = t.dumpRoutes(ask, unix.AF_INET6)
	}
	return t, err
}

// dumpRoutes replaces the routes of each prefix that the kernel lists, and keeps the others.
func (t *table) dumpRoutes(ask asker, family uint8) error {
	found := map[netip.Prefix][]candidate{}
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: family}}
	err := ask(unix.RTM_GETROUTE, unix.NLM_F_DUMP, header.Serialize(), func(message []byte) {
		if route, ok := t.parseRoute(message); ok && !slices.ContainsFunc(found[route.Prefix], route.equal) {
			found[route.Prefix] = append(found[route.Prefix], route)
		}
	})
	maps.Copy(t.candidates, found)
	return err
}
