package membership

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Group is a snapshot of what the hosts and the configuration want of a group.
type Group struct {
	Address netip.Addr
	Mode    FilterMode
	// Version is that of the oldest host, as the family numbers it.
	Version int
	// Static is true if the group, or one of its sources, is configured.
	Static bool
	// Reporter is the host that joined or refreshed last. It and Since are zero
	// if no host has.
	Reporter netip.Addr
	// Expires is when the group ends unless a host reports; zero if it is static.
	Since, Expires time.Time
	Sources        []Source
}

// Source is one source of a Group. Expires is zero if it is excluded or static.
type Source struct {
	Address  netip.Addr
	Excluded bool
	Expires  time.Time
}

// GroupAddresses returns the address of every group, in no order.
func (i *Interface) GroupAddresses() []netip.Addr {
	return slices.AppendSeq(slices.Grow(i.staticOnly(), len(i.groups)), maps.Keys(i.groups))
}

// GroupCount returns the length of GroupAddresses.
func (i *Interface) GroupCount() int { return len(i.groups) + len(i.staticOnly()) }

// staticOnly returns the configured groups that no host has joined.
func (i *Interface) staticOnly() []netip.Addr {
	var addresses []netip.Addr
	for _, flow := range i.static {
		if i.groups[flow.Group] == nil {
			addresses = append(addresses, flow.Group)
		}
	}
	return slices.Compact(addresses)
}

// Group returns one group, with its sources sorted.
func (i *Interface) Group(address netip.Addr) (Group, bool) {
	g, static := i.groups[address], i.static.of(address)
	if g == nil && len(static) == 0 {
		return Group{}, false
	}
	snapshot := Group{Address: address, Version: i.version().Number(i.family)}
	if g != nil {
		snapshot = i.snapshot(g)
	}
	for _, flow := range static {
		snapshot.Static, snapshot.Expires = true, time.Time{}
		if flow.AnySource() {
			snapshot.Mode = ModeExclude
		} else {
			snapshot.Sources = append(snapshot.Sources, Source{Address: flow.Source})
		}
	}
	slices.SortFunc(snapshot.Sources, func(a, b Source) int { return a.Address.Compare(b.Address) })
	return snapshot, true
}

// snapshot leaves out the sources that the configuration overrides.
func (i *Interface) snapshot(g *group) Group {
	snapshot := Group{
		Address: g.address, Mode: g.mode, Version: i.compatibility(g).Number(i.family), Reporter: g.reporter,
		Since: i.epoch.Add(time.Duration(g.since)), Expires: i.groupTimers.When(&g.timer),
	}
	for s := range g.allSources() {
		flow := plane.Flow{Source: s.address, Group: g.address}
		expires, excluded := i.sourceTimers.When(&s.timer), s.announced == plane.Exclude
		if expires.After(snapshot.Expires) {
			snapshot.Expires = expires
		}
		if !i.static.has(flow) && i.withStatic(flow, s.announced) == s.announced {
			snapshot.Sources = append(snapshot.Sources, Source{Address: s.address, Excluded: excluded, Expires: expires})
		}
	}
	return snapshot
}
