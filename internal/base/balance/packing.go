package balance

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/drlbrouter/drlbrouter/drlb"
)

const (
	// goal is the load, as a multiple of its share, below which no router is relieved.
	goal = 1.03
	// leastGain is the part of its share of which a router must be relieved for any slot to move.
	leastGain = 0.04
	// rounding keeps a sum of loads from missing its own ceiling.
	rounding = 1e-9
)

// packing is the problem of one list. Routers are indexes, and loads and shares are parts of the whole.
type packing struct {
	routers []netip.Addr
	shares  []float64
	// holders is the list as it stands.
	holders []int
	loads   [drlb.SlotCount]float64
	// heavyFirst has the slots with any load.
	heavyFirst []int
}

// newPacking takes a list that names only candidates.
func newPacking(candidates []drlb.Candidate, slots []netip.Addr, loads *Loads) *packing {
	p, weights := &packing{}, 0.0
	for _, c := range slices.SortedFunc(slices.Values(candidates), func(a, b drlb.Candidate) int { return b.Address.Compare(a.Address) }) {
		weight := float64(max(c.Weight, 1))
		p.routers, p.shares, weights = append(p.routers, c.Address), append(p.shares, weight), weights+weight
	}
	for router := range p.shares {
		p.shares[router] /= weights
	}
	total := loads.total()
	for slot, holder := range slots {
		p.holders = append(p.holders, slices.Index(p.routers, holder))
		if rate := loads[slot].Rate; rate > 0 {
			// Slots that are alike must come out alike, however they were measured, or no plan could predict the list.
			const step = 0.02
			p.loads[slot] = math.Exp(step * math.Round(math.Log(rate/total)/step))
			p.heavyFirst = append(p.heavyFirst, slot)
		}
	}
	slices.SortStableFunc(p.heavyFirst, func(a, b int) int { return cmp.Compare(p.loads[b], p.loads[a]) })
	return p
}

func (p *packing) list(holders []int) []netip.Addr {
	slots := make([]netip.Addr, len(holders))
	for slot, router := range holders {
		slots[slot] = p.routers[router]
	}
	return slots
}

func (p *packing) carried(holders []int) []float64 {
	carried := make([]float64, len(p.routers))
	for _, slot := range p.heavyFirst {
		carried[holders[slot]] += p.loads[slot]
	}
	return carried
}

// busiest returns the router that carries the greatest multiple of its share, and that.
func (p *packing) busiest(holders []int) (router int, multiple float64) {
	for r, load := range p.carried(holders) {
		if load/p.shares[r] > multiple {
			router, multiple = r, load/p.shares[r]
		}
	}
	return router, multiple
}

// target is the most that each router need carry, and a list that keeps to it.
type target struct {
	ceilings []float64
	holders  []int
}

// relief is the part of its share that the target takes off each router.
func (p *packing) relief(t target) []float64 {
	relief := p.carried(p.holders)
	for router := range relief {
		relief[router] = (relief[router] - t.ceilings[router]) / p.shares[router]
	}
	return relief
}

// aim raises the ceilings from the goal until the slots fit under them.
func (p *packing) aim() target {
	const step = 0.01
	fair, alone := p.fairLoads()
	floors := p.floors()
	ceilings := make([]float64, len(p.routers))
	for multiple := goal; ; multiple += max(step, (multiple-1)/20) {
		for router := range ceilings {
			if ceilings[router] = fair[router] * multiple; alone[router] {
				ceilings[router] = fair[router] + (goal-1)*p.shares[router]
			}
			ceilings[router] = max(ceilings[router], floors[router])
		}
		for _, stay := range []bool{true, false} {
			if holders := p.fit(ceilings, stay); holders != nil {
				return target{ceilings, holders}
			}
		}
	}
}

// floors lets each router keep a light slot if none is spare, since it must stay on the list.
func (p *packing) floors() []float64 {
	floors := make([]float64, len(p.routers))
	if len(p.heavyFirst) == len(p.holders) {
		light := 2 * p.loads[p.heavyFirst[len(p.heavyFirst)-1]]
		for _, slot := range p.heavyFirst {
			floors[p.holders[slot]] = min(p.loads[slot], light)
		}
	}
	return floors
}

// fairLoads leaves each slot that is beyond any share alone on a router, and shares the rest among the others.
func (p *packing) fairLoads() (fair []float64, alone []bool) {
	fair, alone = make([]float64, len(p.routers)), make([]bool, len(p.routers))
	load, shares := 0.0, 1.0
	for _, slot := range p.heavyFirst {
		load += p.loads[slot]
	}
	for _, slot := range p.heavyFirst[:min(len(p.heavyFirst), len(p.routers)-1)] {
		largest := p.holders[slot]
		for router, share := range p.shares {
			if !alone[router] && (alone[largest] || share > p.shares[largest]) {
				largest = router
			}
		}
		if p.loads[slot] <= load*p.shares[largest]/shares {
			break
		}
		fair[largest], alone[largest] = p.loads[slot], true
		load, shares = load-p.loads[slot], shares-p.shares[largest]
	}
	for router := range fair {
		if !alone[router] {
			fair[router] = max(load*p.shares[router]/shares, p.shares[router]/2)
		}
	}
	return fair, alone
}

// fit places the slots, heaviest first, where there is most room, or with stay where they are if they can. It may return nil.
func (p *packing) fit(ceilings []float64, stay bool) []int {
	holders, room := slices.Clone(p.holders), slices.Clone(ceilings)
	for _, slot := range p.heavyFirst {
		load, most := p.loads[slot]-rounding, slices.Max(room)
		if load > most {
			return nil
		}
		if here := room[holders[slot]]; here < most && (!stay || here < load) {
			holders[slot] = slices.Index(room, most)
		}
		room[holders[slot]] -= p.loads[slot]
	}
	return holders
}

func (p *packing) moves(holders []int) (moves int) {
	for _, slot := range p.heavyFirst {
		if holders[slot] != p.holders[slot] {
			moves++
		}
	}
	return moves
}
