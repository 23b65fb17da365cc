package lab

import (
	"context"
	"fmt"
	"net"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Namespace is a node's network stack, with a netlink handle on it.
type Namespace struct {
	*netlink.Handle
	FD netns.NsHandle

	routes map[routeKey]*netlink.Route
}

// Namespace returns a node's namespace.
func (l *Lab) Namespace(node *topology.Node) *Namespace { return l.namespaces[node] }

// Do calls f inside a node, and ends the test if it fails. See Namespace.Do.
func (l *Lab) Do(node *topology.Node, f func() error) {
	l.T.Helper()
	l.Must(l.namespaces[node].Do(f))
}

func newNamespace() (*Namespace, error) {
	ns := &Namespace{}
	return ns, onSpareThread(func() (err error) {
		if ns.FD, err = netns.New(); err != nil {
			return err
		}
		if ns.Handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			ns.FD.Close()
		}
		return err
	})
}

func (ns *Namespace) close() {
	ns.Close()
	ns.FD.Close()
}

// Do calls f on a thread inside the namespace. Sockets that f opens stay there;
// goroutines that it starts are outside.
func (ns *Namespace) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := netns.Set(ns.FD); err != nil {
			return fmt.Errorf("entering a namespace: %w", err)
		}
		return f()
	})
}

// onSpareThread calls f on a thread that ends with it, since without real root
// there is no way back to the first namespace.
func onSpareThread(f func() error) error {
	result := make(chan error)
	go func() {
		err := context.Canceled // if f ends the test
		defer func() { result <- err }()
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end, so hold it while another is chosen.
			defer runtime.UnlockOSThread()
			err = onSpareThread(f)
		} else {
			err = f()
		}
	}()
	return <-result
}

// Sysctl sets a file under /proc/sys/net, such as "ipv4/conf/all/rp_filter".
func (ns *Namespace) Sysctl(name, value string) error {
	return ns.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) })
}

// DialContext connects to a numeric address from inside the namespace. It suits http.Transport.
func (ns *Namespace) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = ns.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}
