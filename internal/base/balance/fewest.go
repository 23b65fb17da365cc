package balance

import "slices"

// searchSteps bounds the search to a few milliseconds.
const searchSteps = 30_000

// search looks for the fewest moves that bring every router under its ceiling.
type search struct {
	*packing
	next  []int
	room  []float64
	steps int
}

// fewestMoves deepens the search until it succeeds. If that takes too long, the target's own list serves.
func (p *packing) fewestMoves(t target) []int {
	s := search{packing: p, next: slices.Clone(p.holders), room: p.carried(p.holders)}
	for router, load := range s.room {
		s.room[router] = t.ceilings[router] - load + rounding
	}
	for moves := range p.moves(t.holders) {
		if s.within(moves) {
			return s.next
		}
	}
	return t.holders
}

// within reports whether so many more moves suffice, and if so leaves them made.
func (s *search) within(moves int) bool {
	giver := slices.Index(s.room, slices.Min(s.room))
	if s.room[giver] >= 0 {
		return true
	}
	if s.steps++; s.steps > searchSteps || s.leastMoves() > moves {
		return false
	}
	// Any answer takes a slot from this router.
	tried := 0.0
	for _, slot := range s.heavyFirst {
		if s.next[slot] != giver || s.holders[slot] != giver || s.loads[slot] == tried {
			continue
		}
		tried = s.loads[slot]
		roomiest := slices.Index(s.room, slices.Max(s.room))
		for n := range s.room {
			if taker := (roomiest + n) % len(s.room); taker != giver {
				if s.move(slot, taker); s.within(moves - 1) {
					return true
				}
				s.move(slot, giver)
			}
		}
	}
	return false
}

func (s *search) move(slot, taker int) {
	s.room[s.next[slot]] += s.loads[slot]
	s.room[taker] -= s.loads[slot]
	s.next[slot] = taker
}

// leastMoves supposes that each router can give its heaviest slots away.
func (s *search) leastMoves() (moves int) {
	for router, room := range s.room {
		for _, slot := range s.heavyFirst {
			if room >= 0 {
				break
			}
			if s.next[slot] == router && s.holders[slot] == router {
				room += s.loads[slot]
				moves++
			}
		}
		if room < 0 {
			return len(s.next) + 1
		}
	}
	return moves
}
