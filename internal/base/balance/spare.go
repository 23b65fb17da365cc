package balance

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/drlbrouter/drlbrouter/drlb"
)

// A standby knows its flows from the list alone: a dead router's slots are dealt
// to the others in turn (drlb.List.Without). Slots with no load take turns in that
// deal too, and cost nothing to move. So the DR places them such that the loaded
// ones would fall to the routers that have room.

// deathsToTry bounds the search to some milliseconds.
const deathsToTry = 3000

// placeSpare moves only slots without load, unless a router would otherwise be off the list.
func (p *packing) placeSpare(holders []int) []int {
	holders = slices.Clone(holders)
	p.meetQuotas(holders)
	var spare []int
	for slot, load := range p.loads {
		if load == 0 {
			spare = append(spare, slot)
		}
	}
	const fewestForAChoice = 3
	if len(p.routers) < fewestForAChoice || len(p.heavyFirst) == 0 || len(spare) == 0 {
		return holders
	}
	// One move turns the deal for all later slots, so the search must be able to go
	// uphill at first. It is seeded, so that a plan comes to the same list.
	const steepest = 0.02
	random, tries := rand.New(rand.NewPCG(0, 0)), deathsToTry/len(p.routers)
	cost := p.cost(holders)
	best, least := slices.Clone(holders), cost
	for left := tries; left > 0 && least > goal; left-- {
		slot, taker := spare[random.IntN(len(spare))], random.IntN(len(p.routers))
		giver := holders[slot]
		if taker == giver || p.held(holders)[giver] == 1 {
			continue
		}
		holders[slot] = taker
		next := p.cost(holders)
		if next > cost+steepest*float64(left)/float64(tries) {
			holders[slot] = giver
		} else if cost = next; cost < least-rounding {
			least = cost
			copy(best, holders)
		}
	}
	return best
}

func (p *packing) held(holders []int) []int {
	held := make([]int, len(p.routers))
	for _, router := range holders {
		held[router]++
	}
	return held
}

// surplus is the number of slots that each router has beyond its share of them.
func (p *packing) surplus(holders []int) []float64 {
	surplus := make([]float64, len(p.routers))
	for router, held := range p.held(holders) {
		surplus[router] = float64(held) - p.shares[router]*drlb.SlotCount
	}
	return surplus
}

// meetQuotas shares the slots by weight as far as the spare ones allow, for the sake of flows to come.
func (p *packing) meetQuotas(holders []int) {
	const stride = 7 // is prime to the length, and so spaces the moves
	for n := range holders {
		slot, surplus := n*stride%len(holders), p.surplus(holders)
		if taker := slices.Index(surplus, slices.Min(surplus)); p.loads[slot] == 0 && surplus[holders[slot]]-surplus[taker] > 1+rounding {
			holders[slot] = taker
		}
	}
	for held := p.held(holders); slices.Contains(held, 0); held = p.held(holders) {
		lightest := -1
		for slot, router := range holders {
			if held[router] > 1 && (lightest < 0 || p.loads[slot] < p.loads[lightest]) {
				lightest = slot
			}
		}
		holders[lightest] = slices.Index(held, 0)
	}
}

// cost is chiefly the overload after a death. Slots out of proportion to the weights count a little.
func (p *packing) cost(holders []int) float64 {
	const costOfASlot = 0.001
	cost := p.afterDeath(holders)
	for _, surplus := range p.surplus(holders) {
		cost += costOfASlot * math.Abs(surplus)
	}
	return cost
}

// afterDeath is the busiest survivor's multiple of its new share, on average over the routers that may die.
func (p *packing) afterDeath(holders []int) (mean float64) {
	list, heirs := drlb.List{Candidates: p.list(holders)}, make([]int, len(holders))
	for dead, address := range p.routers {
		for slot, heir := range list.Without(address).Candidates {
			heirs[slot] = slices.Index(p.routers, heir)
		}
		_, multiple := p.busiest(heirs)
		mean += multiple * (1 - p.shares[dead]) / float64(len(p.routers))
	}
	return mean
}
