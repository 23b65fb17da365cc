// Package host follows the kernel's links, addresses and unicast routes
// through netlink.
//
// Notifications alone do not tell the whole truth: the socket can overrun, and
// the kernel removes IPv4 routes and nexthop objects in silence when a link or
// an address goes. So only a plain change of one route is applied as it comes.
// Anything else makes the monitor read the state again and report the difference.
package host

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Monitor holds the state of the network namespace in which it was opened.
// Its methods may be called from any goroutine.
type Monitor struct {
	changed   chan struct{}
	handle    *netlink.Handle
	requests  *requester
	followers []*follower

	mutex  sync.Mutex
	links  []Link
	routes *table
	// stale are the prefixes whose best route changed since it was last taken.
	stale map[netip.Prefix]struct{}
}

// Open reads the present state, and follows it until Close. It needs no privilege.
func Open(log *slog.Logger) (*Monitor, error) {
	m := &Monitor{changed: make(chan struct{}, 1), routes: newTable(), stale: map[netip.Prefix]struct{}{}}
	if err := m.start(log); err != nil {
		m.Close()
		return nil, fmt.Errorf("reading links and routes through netlink: %w", err)
	}
	return m, nil
}

func (m *Monitor) start(log *slog.Logger) (err error) {
	if m.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if m.requests, err = newRequester(); err != nil {
		return err
	}
	linkGroups := []int{unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR}
	routeGroups := append([]int{unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP}, linkGroups...)
	// Links have their own follower, so that reading a large routing table
	// never delays the news of a lost carrier.
	links := &follower{log: log, groups: append(linkGroups, unix.RTNLGRP_TC), reload: m.reloadLinks}
	links.apply = func(syscall.NetlinkMessage) bool { return false }
	routes := &follower{log: log, groups: routeGroups, apply: m.applyToRoutes}
	routes.reload = func() error { return m.reloadRoutes(routes.hasNotifications) }
	m.followers = []*follower{links, routes}
	for _, f := range m.followers {
		if err := f.start(); err != nil {
			return err
		}
	}
	return nil
}

// Close stops following the kernel.
func (m *Monitor) Close() {
	for _, f := range m.followers {
		f.stop()
	}
	if m.requests != nil {
		m.requests.close()
	}
	if m.handle != nil {
		m.handle.Close()
	}
}

// Changed is ready when Links or TakeRoutes may have something new. It is
// ready too after a link has left and come back, though Links may then be the same.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// Links returns every link, in the order of their indexes. The caller must not change them.
func (m *Monitor) Links() []Link {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return m.links
}

// TakeRoutes returns the best routes that changed since the last call, and the
// prefixes that no longer have one. The first call returns every route.
func (m *Monitor) TakeRoutes() (set []Route, removed []netip.Prefix) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	for prefix := range m.stale {
		if route, ok := m.routes.best(prefix); ok {
			set = append(set, route)
		} else {
			removed = append(removed, prefix)
		}
	}
	m.stale = map[netip.Prefix]struct{}{}
	return set, removed
}

// Repeat makes the next TakeRoutes return the routes that the caller selects,
// changed or not.
func (m *Monitor) Repeat(selected func(Route) bool) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	for prefix := range m.routes.candidates {
		if route, ok := m.routes.best(prefix); ok && selected(route) {
			m.stale[prefix] = struct{}{}
		}
	}
}

func (m *Monitor) notify() {
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

func (m *Monitor) reloadLinks() error {
	links, err := readLinks(m.handle)
	if err != nil {
		return err
	}
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.links = links
	m.notify()
	return nil
}

func (m *Monitor) reloadRoutes(disturbed func() bool) error {
	fresh, err := readTable(m.requests.ask, disturbed)
	if err != nil {
		return err
	}
	// Only this goroutine writes the table, so it may read it without the lock.
	changed := m.routes.difference(fresh)
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.routes = fresh
	m.markStale(changed...)
	return nil
}

func (m *Monitor) applyToRoutes(message syscall.NetlinkMessage) bool {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	switch message.Header.Type {
	case unix.RTM_NEWADDR:
		// Its own routes are announced, but an IPv4 address also revives its link's dead paths.
		return len(message.Data) > 0 && message.Data[0] == unix.AF_INET6
	case unix.RTM_NEWNEXTHOP:
		return m.routes.addNexthop(message.Data)
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		route, ok := m.routes.parseRoute(message.Data)
		if !ok { // but a route of another type may have replaced one that counts
			return len(m.routes.candidates[route.Prefix]) == 0
		}
		m.markStale(route.Prefix)
		if message.Header.Type == unix.RTM_DELROUTE {
			return m.routes.remove(route)
		}
		return m.routes.add(route, message.Header.Flags&unix.NLM_F_REPLACE != 0)
	}
	return false
}

func (m *Monitor) markStale(prefixes ...netip.Prefix) {
	for _, prefix := range prefixes {
		m.stale[prefix] = struct{}{}
	}
	if len(prefixes) > 0 {
		m.notify()
	}
}
