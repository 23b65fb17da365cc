// Package lineup draws television channels of mixed rates, and judges how routers share them.
package lineup

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Channel is a flow and its mean rate in bits a second.
type Channel struct {
	plane.Flow
	Rate float64
}

// LineUp is a set of channels.
type LineUp []Channel

// Mixed draws channels on random groups, source-specific and any-source in turn.
// A tenth have 25 Mbit/s, two fifths 8 and the rest 2.
func Mixed(random *rand.Rand, source netip.Addr, count int) (channels LineUp) {
	rates := [...]float64{25e6, 8e6, 2e6, 8e6, 2e6, 2e6, 8e6, 2e6, 8e6, 2e6}
	for len(channels) < count {
		high, low, mode := byte(random.IntN(256)), byte(1+random.IntN(254)), len(channels)%2
		group := netip.AddrFrom4([4]byte{[...]byte{232, 239}[mode], 1, high, low})
		if source.Is6() {
			group = netip.AddrFrom16([16]byte{0xff, [...]byte{0x3e, 0x1e}[mode], 12: 0x80, 14: high, 15: low})
		}
		if flow := (plane.Flow{Source: source, Group: group}); !slices.Contains(channels.Flows(), flow) {
			channels = append(channels, Channel{flow, rates[len(channels)%len(rates)]})
		}
	}
	return channels
}

// Flows returns the channels' flows.
func (l LineUp) Flows() (flows []plane.Flow) {
	for _, channel := range l {
		flows = append(flows, channel.Flow)
	}
	return flows
}

// Total is the sum of the rates.
func (l LineUp) Total() (sum float64) {
	for _, channel := range l {
		sum += channel.Rate
	}
	return sum
}

// Loads sums the rates by the name of each channel's carrier.
func (l LineUp) Loads(carriers map[plane.Flow]string) map[string]float64 {
	loads := map[string]float64{}
	for _, channel := range l {
		loads[carriers[channel.Flow]] += channel.Rate
	}
	return loads
}

// Busiest is the greatest load, as a multiple of an even share among so many routers.
func (l LineUp) Busiest(carriers map[plane.Flow]string, routers int) float64 {
	return slices.Max(slices.Collect(maps.Values(l.Loads(carriers)))) * float64(routers) / l.Total()
}

// Video returns a variable rate, as a multiple of its mean, for times that do not go back. A scene
// lasts 1 to 10 s at 0.5 to 1.5 times the mean, and each fifth of a second differs by up to 30% more.
func Video(random *rand.Rand) func(at time.Duration) float64 {
	const moment = 200 * time.Millisecond
	var sceneEnds, momentEnds time.Duration
	var scene, detail float64
	return func(at time.Duration) float64 {
		for ; sceneEnds <= at; scene = 0.5 + random.Float64() {
			sceneEnds += time.Second + time.Duration(random.Int64N(int64(9*time.Second)))
		}
		for ; momentEnds <= at; detail = 0.7 + 0.6*random.Float64() {
			momentEnds += moment
		}
		return scene * detail
	}
}
