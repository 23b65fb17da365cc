package host

import (
	"errors"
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

// awaitChanges returns when any change that the kernel has announced is
// complete. It announces the loss of a link or an address before it removes the
// routes, all under a lock that a route dump does not take but this request does.
func (r *requester) awaitChanges() error {
	const loopbackIndex = 1
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = loopbackIndex
	return r.ask(unix.RTM_GETLINK, 0, header.Serialize(), func([]byte) {})
}

func (r *requester) readTable() (*table, error) {
	if err := r.awaitChanges(); err != nil {
		return nil, err
	}
	t := newTable()
	err := r.ask(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP, make([]byte, sizeofNexthopMsg), func(message []byte) {
		t.addNexthop(message)
	})
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // before Linux 5.3
		return nil, err
	}
	err = r.ask(unix.RTM_GETROUTE, unix.NLM_F_DUMP, make([]byte, unix.SizeofRtMsg), func(message []byte) {
		// An IPv6 dump repeats routes if the table changes under it.
		if route, ok := t.parseRoute(message); ok && !slices.ContainsFunc(t.candidates[route.Prefix], route.equal) {
			t.candidates[route.Prefix] = append(t.candidates[route.Prefix], route)
		}
	})
	return t, err
}
