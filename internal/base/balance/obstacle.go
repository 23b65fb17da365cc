package balance

import (
	"fmt"
	"net/netip"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/base/bitrate"
)

// tolerable is the multiple of its share that a router may carry without remark.
const tolerable = 1.1

// Obstacle is a slot that keeps any list from being even.
type Obstacle struct {
	Slot int
	// Problem and Advice are sentences for an operator.
	Problem, Advice string
}

// Obstacles returns, for each router that must carry too much under any list, its heaviest slot.
func Obstacles(candidates []drlb.Candidate, list *drlb.List, loads *Loads) (obstacles []Obstacle) {
	p := newPacking(candidates, list.Candidates, loads)
	holders := p.aim().holders
	carried, total := p.carried(holders), loads.total()
	for _, slot := range p.heavyFirst {
		if router := holders[slot]; carried[router] > tolerable*p.shares[router] {
			carried[router] = 0
			obstacles = append(obstacles, describe(slot, &loads[slot], bitrate.Rate(total*p.shares[router]), list.Masks.RP))
		}
	}
	return obstacles
}

func describe(index int, slot *Slot, share bitrate.Rate, rpMask netip.Addr) Obstacle {
	first, second := slot.Heaviest[0], slot.Heaviest[1]
	if slot.Rate < tolerable*first.Rate {
		return Obstacle{
			index, fmt.Sprintf("%v takes %v, a router's share is %v, and no list can split a flow.", first.Flow, bitrate.Rate(first.Rate), share),
			"Send it as several groups, or give one router a faster link and a greater weight.",
		}
	}
	problem := fmt.Sprintf("%d flows share slot %d and take %v, and a router's share is %v. The heaviest are %v and %v.",
		slot.Flows, index, bitrate.Rate(slot.Rate), share, first.Flow, second.Flow)
	advice := fmt.Sprintf("Move %v to another group, or try other masks with \"drlbrouter plan\".", second.Flow)
	switch {
	case !rpMask.IsUnspecified():
		advice = "Set the RP mask to zero, so that groups are hashed and not their RP. " + advice
	case first.Group == second.Group:
		advice = "Give the sources groups of their own. Only in the SSM range, and under the source mask, is a source hashed."
	}
	return Obstacle{index, problem, advice}
}
