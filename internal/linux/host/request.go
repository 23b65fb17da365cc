package host

import (
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// requester asks the kernel, on a socket of its own, from one goroutine.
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

func (r *requester) close() {
	if r != nil {
		r.socket.Close()
	}
}

func (r *requester) ask(kind, flags int, body []byte, each func(message []byte)) error {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: r.socket}
	request.AddRawData(body)
	return request.ExecuteIter(unix.NETLINK_ROUTE, 0, func(message []byte) bool {
		each(message)
		return true
	})
}

// asker sends a request, and calls each with every message of the answer.
type asker func(kind, flags int, body []byte, each func(message []byte)) error

// awaitChanges returns when any change that the kernel has announced is complete.
// It announces the loss of a link, an address or an IPv4 route before it removes
// the routes, all under a lock that a lookup does not take but this request does.
func (ask asker) awaitChanges() error {
	const loopbackIndex = 1
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = loopbackIndex
	return ask(unix.RTM_GETLINK, 0, header.Serialize(), func([]byte) {})
}
