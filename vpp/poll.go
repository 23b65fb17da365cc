package vpp

import (
	"maps"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

func (s *session) followLinks(configured []plane.Interface, leaveOut []uint32) error {
	links, err := readLinks(s.client, configured, leaveOut)
	if err == nil {
		s.links.Store(links)
		s.table.setLinks(links)
	}
	return err
}

// pollLinks reads the links and routes, adapts VPP to them, and reports them.
func (s *session) pollLinks(now time.Time) error {
	configured := *s.interfaces.Load()
	events := s.client.takeEvents()
	// A path dies with its interface, and stays dead if another takes the index.
	if err := s.followLinks(configured, events.deleted); err != nil {
		return err
	}
	s.table.reconfirmOutputs(events.changed)
	links := s.links.Load()
	if err := s.baseConfig.acceptOn(s.client, slices.Collect(maps.Values(links.upIndexes()))); err != nil {
		return err
	}
	if len(events.deleted) > 0 {
		if err := s.programAll(); err != nil {
			return err
		}
		return s.pollLinks(now)
	}

	bfdWarning, err := s.punt.setBFD(slices.ContainsFunc(configured, func(i plane.Interface) bool { return i.BFD }))
	if err != nil {
		return err
	}
	unicast, err := readUnicastTable(s.client, links)
	if err != nil {
		return err
	}
	routes, local := unicast.routes()
	host := plane.Host{Links: describeLinks(configured, links.byName, "VPP has no interface of this name"), Local: local}
	for n, l := range host.Links {
		if found := links.byPort[l.Port]; found != nil && found.bfd {
			host.Links[n].Warning = bfdWarning
		}
	}
	s.reporter.reportRoutes(routes)
	s.reporter.reportHost(host)

	s.table.retryRefused()
	s.heard.expire(now)
	s.pollDue = time.Now().Add(max(pollInterval, time.Duration(len(unicast.paths))*pollRestPerRoute))
	return nil
}
