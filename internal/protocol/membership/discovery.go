package membership

import (
	"math/rand/v2"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
)

// The defaults of RFC 4286 sections 3.1 and 6.
const (
	advertisementInterval = 20 * time.Second
	advertisementJitter   = advertisementInterval / 40
	initialAdvertisements = 3
	// maxAdvertisementDelay is MaxInitialAdvertisementInterval and MAX_RESPONSE_DELAY.
	maxAdvertisementDelay = 2 * time.Second
	// minAdvertisementDelay keeps to MaxMessageRate.
	minAdvertisementDelay = time.Second / 10
)

// discovery is multicast router discovery (RFC 4286). It makes a snooping
// switch send reports and data to a router that is not the querier.
type discovery struct {
	random    *rand.Rand
	next      time.Time
	initial   int
	solicited bool
}

func (i *Interface) advertise() {
	advertisement := &gmp.Advertisement{Interval: advertisementInterval, QueryInterval: i.queryInterval()}
	if i.version() > gmp.V1 {
		advertisement.Robustness = i.robustness()
	}
	i.send(advertisement)
	d := &i.discovery
	delay := d.between(advertisementInterval-advertisementJitter, advertisementInterval+advertisementJitter)
	if d.initial = max(0, d.initial-1); d.initial > 0 {
		delay = d.between(minAdvertisementDelay, maxAdvertisementDelay)
	}
	d.next, d.solicited = i.now.Add(delay), false
}

func (i *Interface) receiveSolicitation() {
	if d := &i.discovery; !d.solicited {
		d.solicited = true
		d.next = timers.Earliest(d.next, i.now.Add(d.between(minAdvertisementDelay, maxAdvertisementDelay)))
	}
}

func (d *discovery) between(shortest, longest time.Duration) time.Duration {
	return shortest + time.Duration(d.random.Int64N(int64(longest-shortest)))
}

// reintroduce shows a switch the router's new port, by a query too for one that
// knows nothing of RFC 4286.
func (i *Interface) reintroduce() {
	i.discovery.initial = initialAdvertisements
	i.advertise()
	if i.election.isQuerier {
		i.prompt()
	}
}
