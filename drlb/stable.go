package drlb

import (
	"math"
	"net/netip"
	"slices"
)

// slotCount is the length of a stable list. It fits an IPv6 Hello, and divides by 1 to 6.
const slotCount = 60

// arrangeSlots takes candidates that are sorted and distinct.
func arrangeSlots(candidates []Candidate, previous []netip.Addr) []netip.Addr {
	addresses := make([]netip.Addr, len(candidates))
	weights := make([]int, len(candidates))
	for index, candidate := range candidates {
		addresses[index], weights[index] = candidate.Address, max(candidate.Weight, 1)
	}

	// Repeating a shorter list keeps every flow's owner, if its length divides the slots.
	var slots []netip.Addr
	for index := 0; index < slotCount && len(previous) > 0; index++ {
		slots = append(slots, previous[index%len(previous)])
	}
	departed := false
	for _, holder := range holders(slots) {
		if !slices.Contains(addresses, holder) {
			slots, departed = giveOut(slots, holder), true
		}
	}
	quotas := apportion(weights)
	if len(slots) == 0 {
		for _, index := range deal(quotas, slotCount) {
			slots = append(slots, addresses[index])
		}
		return slots
	}

	held := count(slots, addresses)
	// A departure alone must give what the standbys have predicted.
	if slices.Contains(held, 0) || (!departed && !nearQuotas(held, quotas)) {
		rebalance(slots, addresses, held, quotas)
	}
	return slots
}

// giveOut deals a candidate's slots to the others, in proportion to what they hold.
func giveOut(slots []netip.Addr, dead netip.Addr) []netip.Addr {
	survivors := slices.DeleteFunc(holders(slots), func(a netip.Addr) bool { return a == dead })
	if len(survivors) == 0 {
		return nil
	}
	heirs := deal(count(slots, survivors), len(slots))
	for index, holder := range slots {
		if holder == dead {
			slots[index], heirs = survivors[heirs[0]], heirs[1:]
		}
	}
	return slots
}

// rebalance moves evenly spaced slots from those over their quota to those under it.
func rebalance(slots, addresses []netip.Addr, held, quotas []int) {
	wanted := make([]int, len(addresses))
	moves := 0
	for index := range addresses {
		wanted[index] = max(quotas[index]-held[index], 0)
		moves += wanted[index]
	}
	for move, taker := range deal(wanted, moves) {
		for slot := (2*move + 1) * slotCount / (2 * moves); ; slot = (slot + 1) % slotCount {
			if giver := slices.Index(addresses, slots[slot]); held[giver] > quotas[giver] {
				slots[slot] = addresses[taker]
				held[giver]--
				break
			}
		}
	}
}

// apportion shares the slots by weight, with at least one for everybody.
func apportion(weights []int) []int {
	quotas := make([]int, len(weights))
	for _, index := range deal(weights, slotCount) {
		quotas[index]++
	}
	for index := range quotas {
		if quotas[index] == 0 {
			quotas[slices.Index(quotas, slices.Max(quotas))]--
			quotas[index] = 1
		}
	}
	return quotas
}

// deal returns the first turns of a smooth weighted round robin, as indexes of weights.
func deal(weights []int, turns int) []int {
	total := 0
	for _, weight := range weights {
		total += weight
	}
	credit := make([]int, len(weights))
	order := make([]int, turns)
	for turn := range order {
		best := math.MinInt
		for index, weight := range weights {
			if credit[index] += weight; credit[index] > best {
				order[turn], best = index, credit[index]
			}
		}
		credit[order[turn]] -= total
	}
	return order
}

// nearQuotas allows the rounding that giveOut leaves, which is not worth moving flows for.
func nearQuotas(held, quotas []int) bool {
	const tolerance = 1
	for index := range held {
		if max(held[index]-quotas[index], quotas[index]-held[index]) > tolerance {
			return false
		}
	}
	return true
}

// holders returns the distinct addresses, highest first.
func holders(slots []netip.Addr) []netip.Addr {
	return slices.Compact(slices.SortedFunc(slices.Values(slots), func(a, b netip.Addr) int { return b.Compare(a) }))
}

func count(slots, addresses []netip.Addr) []int {
	held := make([]int, len(addresses))
	for _, holder := range slots {
		if index := slices.Index(addresses, holder); index >= 0 {
			held[index]++
		}
	}
	return held
}
