package vpp

import (
	"slices"

	"github.com/drlbrouter/drlbrouter/plane"
)

// A run that crashed leaves its entries forwarding. The next one hears of a
// source long before it hears of every listener, so its first entries would cut
// outputs off. An inherited output therefore stays until the control plane
// serves it, another router is heard forwarding there, or the time to relearn is up.

// inherit takes over an entry that VPP holds.
func (t *table) inherit(flow plane.Flow, paths []path) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.row(flow)
	r.programmed, r.uncounted, r.inherited = paths, true, []path{}
	for _, p := range paths {
		if p.role == accept || p.role == forward {
			r.inherited = append(r.inherited, p)
		}
	}
	t.claimInherited(r)
	t.enqueue(r)
}

// inheritedPaths returns those on links that are still in use.
func (t *table) inheritedPaths(r *row) (paths []path) {
	for _, p := range r.inherited {
		if l := t.links.byIndex[p.index]; l == nil || l.Port == plane.NoPort || !l.Up {
			continue
		}
		paths = append(paths, p)
		// The entry hides its source from the catch-all.
		if p.role == accept && !r.wanted && !r.entry.Flow.AnySource() {
			paths = append(paths, path{watch, p.index})
		}
	}
	return paths
}

// claimInherited hands to the control plane the outputs that it now serves.
func (t *table) claimInherited(r *row) {
	if r.inherited == nil || !r.wanted {
		return
	}
	for _, port := range r.entry.Served {
		if l := t.links.byPort[port]; l != nil {
			r.dropInherited(l)
		}
	}
	if !hasRole(r.inherited, forward) {
		r.inherited = nil
	}
}

// yieldInherited gives up an output on which the flow's data arrived.
func (t *table) yieldInherited(r *row, l *link) {
	if r.dropInherited(l) {
		t.claimInherited(r)
		t.enqueue(r)
	}
}

func (r *row) dropInherited(l *link) bool {
	n, found := slices.BinarySearchFunc(r.inherited, path{forward, l.index}, path.compare)
	if found {
		r.inherited = slices.Delete(r.inherited, n, n+1)
	}
	return found
}

// disinherit removes what the control plane has not claimed, and returns the number of entries that had any.
func (t *table) disinherit() (stale int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.rows {
		if r.inherited != nil {
			r.inherited = nil
			t.enqueue(r)
			stale++
		}
	}
	return stale
}
