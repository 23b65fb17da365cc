package vpp

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/fib_types"
	"git.fd.io/govpp.git/binapi/ip"

	"github.com/drlbrouter/drlbrouter/plane"
)

// VPP announces no change of a route, so each is looked up again every
// pollInterval. A lookup stops VPP's workers for a moment, whatever the size of
// its table. So lookups go in small batches, and repeated ones earn it a rest.
const lookupBatch, restPerLookup = 32, 250 * time.Microsecond

// foundRoute is what VPP does with one address.
type foundRoute struct {
	route plane.Route
	local bool
}

// findRoutes resolves addresses by the rules for a whole table. It runs them on
// what it has, fetches the entries that they missed, and runs them again.
func findRoutes(c *client, links *linkSet, batch []*watchedRoute) (found []foundRoute, lookups int, err error) {
	var missed []netip.Prefix
	matches := map[netip.Prefix]netip.Prefix{}
	t := &unicastTable{paths: map[netip.Prefix][]fib_types.FibPath{}, links: links}
	t.match = func(address netip.Addr, longest int) netip.Prefix {
		question := netip.PrefixFrom(address, longest).Masked()
		match, asked := matches[question]
		if !asked && question.IsValid() {
			matches[question], missed = netip.Prefix{}, append(missed, question)
		}
		return match
	}
	for {
		found, missed = found[:0], nil
		for _, r := range batch {
			found = append(found, t.find(r.address))
		}
		if len(missed) == 0 {
			return found, len(matches), nil
		}
		for questions := range slices.Chunk(missed, lookupBatch) {
			if err := t.fetch(c, questions, matches); err != nil {
				return nil, 0, err
			}
		}
	}
}

// fetch asks VPP for the longest entry that holds each prefix.
func (t *unicastTable) fetch(c *client, questions []netip.Prefix, matches map[netip.Prefix]netip.Prefix) error {
	requests := make([]api.Message, len(questions))
	for n, question := range questions {
		requests[n] = &ip.IPRouteLookup{Prefix: encodePrefix(question)}
	}
	replies, err := c.exchange(requests...)
	if err != nil {
		return err
	}
	for n, question := range questions {
		switch reply, err := answer[*ip.IPRouteLookupReply](requests[n], replies[n]); {
		case err == nil:
			match := decodePrefix(reply.Route.Prefix)
			matches[question], t.paths[match] = match, reply.Route.Paths
		case !errors.Is(err, api.VPPApiError(api.NO_SUCH_ENTRY)):
			return err
		}
	}
	return nil
}

// lookUp answers a batch, and returns how many calls that took.
func (s *session) lookUp(batch []*watchedRoute) (lookups int, err error) {
	if len(batch) == 0 {
		return 0, nil
	}
	found, lookups, err := findRoutes(s.client, s.links.Load(), batch)
	if err == nil && s.watch.complete(time.Now(), batch, found) {
		s.pollDue = time.Time{}
	}
	return lookups, err
}

// lookUpAllFresh leaves no address without an answer from this VPP.
func (s *session) lookUpAllFresh() error {
	for batch := s.watch.takeFresh(); len(batch) > 0; batch = s.watch.takeFresh() {
		if _, err := s.lookUp(batch); err != nil {
			return err
		}
	}
	return nil
}

// refreshRoutes looks up the next routes that are old, or older than a change of the links.
func (s *session) refreshRoutes(now time.Time) error {
	lookups, err := s.lookUp(s.watch.takeStale(later(now.Add(-pollInterval), s.linksChanged)))
	s.routesDue = time.Now().Add(time.Duration(lookups) * restPerLookup)
	if oldest := s.watch.oldestLookup(now); !oldest.Before(s.linksChanged) {
		s.routesDue = later(s.routesDue, oldest.Add(pollInterval))
	}
	return err
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
