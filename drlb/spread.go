package drlb

import (
	"math/bits"
	"net/netip"
)

// Consecutive groups hash to consecutive slots, so a small line-up is shared evenly
// only if each router's slots are evenly spaced.

// lineUp is the number of consecutive groups that is kept even. It divides SlotCount.
const lineUp = 12

// evenOut swaps slots until no line-up gives a router more than about one group too many or too few.
func evenOut(slots, addresses []netip.Addr) {
	const tolerance = 1.5
	dealt := dealSlots(addresses, count(slots, addresses))
	for most := max(tolerance, skew(dealt, addresses)); skew(slots, addresses) > most; {
		if !spread(slots, addresses, func(int, int) bool { return true }) {
			copy(slots, dealt)
		}
	}
}

// skew is the most groups by which any line-up differs from a router's share.
func skew(slots, addresses []netip.Addr) (worst float64) {
	for _, address := range addresses {
		held := setOf(slots, address)
		share := float64(lineUp*bits.OnesCount64(held.slots)) / float64(len(slots))
		for first := range slots {
			groups := float64(held.within(first, lineUp))
			worst = max(worst, groups-share, share-groups)
		}
	}
	return worst
}

// spread makes the allowed swap that spaces the routers' slots best, and reports whether any helps.
func spread(slots, addresses []netip.Addr, allowed func(a, b int) bool) bool {
	sets, crowdings := map[netip.Addr]slotSet{}, map[netip.Addr]int{}
	for _, address := range addresses {
		sets[address] = setOf(slots, address)
		crowdings[address] = sets[address].crowding()
	}
	var best struct{ a, b, gain int }
	for a, one := range slots {
		for b, other := range slots[:a] {
			if one == other || !allowed(a, b) {
				continue
			}
			gain := crowdings[one] + crowdings[other] - sets[one].toggled(a, b).crowding() - sets[other].toggled(a, b).crowding()
			if gain > best.gain {
				best.a, best.b, best.gain = a, b, gain
			}
		}
	}
	slots[best.a], slots[best.b] = slots[best.b], slots[best.a]
	return best.gain > 0
}

// slotSet has a bit for each slot that a router holds, on a ring of the given length.
type slotSet struct {
	slots  uint64
	length int
}

func setOf(slots []netip.Addr, holder netip.Addr) slotSet {
	set := slotSet{length: len(slots)}
	for slot, address := range slots {
		if address == holder {
			set.slots |= 1 << slot
		}
	}
	return set
}

func (s slotSet) toggled(a, b int) slotSet {
	s.slots ^= 1<<a | 1<<b
	return s
}

// within counts those among so many consecutive slots.
func (s slotSet) within(first, width int) int {
	return bits.OnesCount64((s.slots>>first | s.slots<<(s.length-first)) & (1<<width - 1))
}

// crowding is least when every run of slots holds as many as any other. A whole line-up counts most.
func (s slotSet) crowding() (sum int) {
	for first := range s.length {
		pair, half, whole := s.within(first, 2), s.within(first, lineUp/2), s.within(first, lineUp)
		sum += pair*pair + half*half + 4*whole*whole
	}
	return sum
}
