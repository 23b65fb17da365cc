package lab

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// steadyTime is how long flows must keep to one router each to count as settled.
const steadyTime = 300 * time.Millisecond

// Split judges which node carries each flow. A nil Split accepts any.
type Split func(carriers map[plane.Flow]string) error

// SharedBy accepts a split in which each of the routers carries something, and no other does.
func SharedBy(routers ...*topology.Node) Split {
	return func(carriers map[plane.Flow]string) error {
		shares := map[string]int{}
		for carrier := range maps.Values(carriers) {
			shares[carrier]++
		}
		if len(shares) != len(routers) || slices.ContainsFunc(routers, func(n *topology.Node) bool { return shares[n.Name] == 0 }) {
			return fmt.Errorf("the flows are shared as %v, not by %v", shares, routers)
		}
		return nil
	}
}

// OwnedBy accepts only the split that owner names.
func OwnedBy(owner func(plane.Flow) *topology.Node) Split {
	return func(carriers map[plane.Flow]string) error {
		for flow, carrier := range carriers {
			if want := owner(flow); carrier != want.Name {
				return fmt.Errorf("%s is carried by %q, not %s", flow, carrier, want)
			}
		}
		return nil
	}
}

// Await waits until each flow delivers a datagram that was sent after the call.
// Whatever was lost before then has been counted.
func (r *Listener) Await(flows []plane.Flow) {
	r.lab.T.Helper()
	start := time.Now()
	r.lab.Wait("flows to reach "+r.node.Name, func() error { return r.arrivedSince(start, flows) })
}

func (r *Listener) arrivedSince(start time.Time, flows []plane.Flow) (err error) {
	r.Read(func(t *tally.Tally) {
		var missing []plane.Flow
		for _, flow := range flows {
			if !t.Stats(flow).Last.Sent.After(start) {
				missing = append(missing, flow)
			}
		}
		if len(missing) > 0 {
			err = fmt.Errorf("%d of %d do not arrive, such as %s: %v", len(missing), len(flows), missing[0], t.Stats(missing[0]))
		}
	})
	return err
}

// AwaitCarriers waits until every flow has arrived for a while from one router
// only, in a split that is accepted. The measurement goes on, so afterwards the
// Stats hold all the loss and duplicates of the change that was awaited.
func (r *Listener) AwaitCarriers(flows []plane.Flow, split Split) {
	r.lab.T.Helper()
	var (
		since    time.Time
		carriers map[plane.Flow]string
		strays   int
	)
	reason := fmt.Errorf("they have not kept to their routers for %v", steadyTime)
	r.lab.Wait("flows to settle at "+r.node.Name, func() error {
		latest := r.Carriers(flows)
		if n := r.strays(latest); n != strays || !maps.Equal(latest, carriers) {
			since, carriers, strays = time.Now(), latest, n
			return fmt.Errorf("%w: %v", reason, r.Total(flows))
		}
		if err := r.arrivedSince(since.Add(steadyTime), flows); err != nil {
			return fmt.Errorf("%w; %w", reason, err)
		}
		if split == nil {
			return nil
		}
		return split(carriers)
	})
}

// strays counts duplicates, and the frames that came from other than each flow's carrier.
func (r *Listener) strays(carriers map[plane.Flow]string) (count int) {
	r.Read(func(t *tally.Tally) {
		for flow, carrier := range carriers {
			stats := t.Stats(flow)
			count += stats.Duplicates - stats.Carriers[carrier]
			for frames := range maps.Values(stats.Carriers) {
				count += frames
			}
		}
	})
	return count
}

// AwaitSteady is AwaitCarriers and then Reset.
func (r *Listener) AwaitSteady(flows []plane.Flow, split Split) {
	r.lab.T.Helper()
	r.AwaitCarriers(flows, split)
	r.Reset()
}

// AwaitSilence waits until the listener's link has had no frame of the flows for the given time.
func (r *Listener) AwaitSilence(flows []plane.Flow, quiet time.Duration) {
	r.lab.T.Helper()
	since, seen := time.Now(), r.Total(flows).Carriers
	r.lab.Wait("flows to stop at "+r.node.Name, func() error {
		if latest := r.Total(flows).Carriers; !maps.Equal(latest, seen) {
			since, seen = time.Now(), latest
		}
		if time.Since(since) < quiet {
			return fmt.Errorf("frames still come: %v", seen)
		}
		return nil
	})
}
