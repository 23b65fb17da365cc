package rpset

import (
	"cmp"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
)

// table is a bounded, sorted set of mappings that expire: an RP-Set or a C-RP-Set.
type table struct {
	entries []entry
	// firstExpiry is no later than the earliest expiry.
	firstExpiry time.Time
}

type entry struct {
	Mapping
	holdtime time.Duration
	// bidirectional ranges are kept only to hide a shorter match (RFC 5059 section 3.6).
	bidirectional bool
}

func compareMappings(a, b Mapping) int { return cmp.Or(a.Groups.Compare(b.Groups), a.RP.Compare(b.RP)) }

// set adds, refreshes or, with no holdtime, removes an entry. It reports
// whether more than its expiry changed.
func (t *table) set(now time.Time, e entry) bool {
	e.Origin, e.Expires = OriginBootstrap, now.Add(e.holdtime)
	index, found := slices.BinarySearchFunc(t.entries, e, func(a, b entry) int { return compareMappings(a.Mapping, b.Mapping) })
	changed := true
	switch {
	case found && e.holdtime == 0:
		t.entries = slices.Delete(t.entries, index, index+1)
		return true
	case found:
		changed = t.entries[index].Priority != e.Priority || t.entries[index].bidirectional != e.bidirectional
		t.entries[index] = e
	case e.holdtime == 0 || len(t.entries) >= maxMappings || !e.RP.IsGlobalUnicast():
		return false
	default:
		t.entries = slices.Insert(t.entries, index, e)
	}
	t.firstExpiry = timers.Earliest(t.firstExpiry, e.Expires)
	return changed
}

// remove reports whether any entry went.
func (t *table) remove(unwanted func(entry) bool) bool {
	before := len(t.entries)
	t.entries = slices.DeleteFunc(t.entries, unwanted)
	return len(t.entries) != before
}

// expire reports whether any entry ran out.
func (t *table) expire(now time.Time) bool {
	if !due(t.firstExpiry, now) {
		return false
	}
	changed := t.remove(func(e entry) bool { return due(e.Expires, now) })
	t.firstExpiry = time.Time{}
	for _, e := range t.entries {
		t.firstExpiry = timers.Earliest(t.firstExpiry, e.Expires)
	}
	return changed
}
