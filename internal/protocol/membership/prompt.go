package membership

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/plane"
)

// A router that needs to know the listeners now asks for prompt answers. It asks
// twice, in case a packet is lost, and goes on while its port may be blocked.

const (
	// maxPromptResponse bounds the wait for those answers.
	maxPromptResponse = time.Second
	promptQueries     = 2
	// longestBlock is how long spanning tree may keep a port closed.
	longestBlock = 50 * time.Second
	// introductionDelay lets a newcomer's own query come first.
	introductionDelay = 100 * time.Millisecond
)

type prompting struct {
	since, next time.Time
	// left counts the queries that have yet to be followed by any packet from the link.
	left  int
	heard bool
	// introduction is when a new router is due a query, and lastForeign the latest of another's.
	introduction, lastForeign time.Time
	// informed is zero once the hosts have had their chance to report.
	informed time.Time
}

func promptResponse(usual time.Duration) time.Duration {
	return max(minResponse, min(usual/4, maxPromptResponse))
}

func (i *Interface) prompt() {
	response := promptResponse(i.cfg.QueryResponseInterval)
	i.queryGeneral(response)
	p := &i.prompting
	p.since, p.next, p.left, p.heard = i.now, i.now.Add(response), promptQueries, false
}

func (i *Interface) advancePrompting() {
	p := &i.prompting
	if i.reached(p.informed) {
		p.informed = time.Time{}
	}
	if i.reached(p.introduction) {
		p.introduction = time.Time{}
		if i.election.isQuerier && i.now.Sub(p.lastForeign) > maxPromptResponse {
			i.prompt()
		}
	}
	if !i.reached(p.next) {
		return
	}
	if p.heard {
		p.left--
	}
	elapsed := i.now.Sub(p.since)
	p.next, p.heard = time.Time{}, false
	if p.left > 0 && elapsed < longestBlock && i.cfg.Querier {
		i.send(i.newQuery(max(minResponse, promptResponse(i.cfg.QueryResponseInterval)/2)))
		p.next = i.now.Add(timers.Backoff(max(elapsed, maxPromptResponse)))
	}
}

// RouterCame has the querier ask on behalf of a new router that does not ask itself.
func (i *Interface) RouterCame(now time.Time) {
	i.now = now
	if p := &i.prompting; i.election.isQuerier && p.introduction.IsZero() {
		// Hellos can be forged, and each query has every host report every group.
		rest := max(0, p.since.Add(2*maxPromptResponse).Sub(now))
		p.introduction = now.Add(max(introductionDelay, rest))
	}
}

// RouterWent takes over from a querier that is known to be gone.
func (i *Interface) RouterWent(now time.Time, address netip.Addr) {
	if i.now = now; address == i.election.other && i.cfg.Querier {
		i.startElection()
	}
}

// Call has a group's listeners report at once. Other routers leave their timers
// alone, which they can be told only from IGMPv3 and MLDv2 on.
func (i *Interface) Call(now time.Time, group netip.Addr) {
	i.now = now
	if !i.cfg.Querier {
		return
	}
	query := i.newQuery(2 * minResponse)
	if i.version() == gmp.V3 {
		query.Group, query.Suppress = group, true
	}
	i.send(query)
}

// Informed reports whether the router can know of every listener. One that may
// not query cannot, until another router has or a query interval has passed.
func (i *Interface) Informed() bool { return i.cfg.Querier || i.prompting.informed.IsZero() }

// Resume goes on after the link has been down. The listeners are likely to be
// still there, so the next Flush tells of all whose timers have not run out.
func (i *Interface) Resume(now time.Time, link plane.Link, cfg Config) {
	i.Configure(now, link, cfg)
	i.Advance(now)
	i.packets, i.changes = nil, nil
	for _, flow := range i.static {
		i.changes = append(i.changes, Change{flow, plane.Include})
	}
	announce := func(flow plane.Flow) {
		if interest := i.interest(flow); interest != plane.NoInterest {
			i.changes = append(i.changes, Change{flow, interest})
		}
	}
	for _, address := range slices.SortedFunc(maps.Keys(i.groups), netip.Addr.Compare) {
		for s := range i.groups[address].allSources() {
			announce(plane.Flow{Source: s.address, Group: address})
		}
		announce(plane.Flow{Group: address})
	}
	i.start()
}
