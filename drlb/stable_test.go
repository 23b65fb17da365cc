package drlb

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func candidate(number, weight int) Candidate {
	return Candidate{Address: netip.AddrFrom4([4]byte{203, 0, 113, byte(number)}), Weight: weight}
}

func slotsOf(slots []netip.Addr, holder Candidate) int {
	return count(slots, []netip.Addr{holder.Address})[0]
}

func TestStableListSharesByWeight(t *testing.T) {
	heavy, light, tiny := candidate(1, 2), candidate(2, 1), candidate(3, 1)
	if slots := Stable.Arrange([]Candidate{heavy, light}, nil); slotsOf(slots, heavy) != 40 || slotsOf(slots, light) != 20 {
		t.Errorf("weights 2 and 1 give %v", slots)
	}
	heavy.Weight = 1000
	if slots := Stable.Arrange([]Candidate{heavy, tiny}, nil); slotsOf(slots, tiny) != 1 {
		t.Errorf("weights 1000 and 1 give %v", slots)
	}
}

func TestStableListSpreadsConsecutiveGroups(t *testing.T) {
	var candidates []Candidate
	var slots []netip.Addr
	for number := 1; number <= 4; number++ {
		candidates = append(candidates, candidate(number, 1))
		slots = Stable.Arrange(candidates, slots)
		for window := range slices.Chunk(slots, 12) {
			if len(holders(window)) != number {
				t.Errorf("with %d routers, twelve groups in a row go to %v", number, window)
			}
		}
	}
}

func TestStableListMovesOnlyWhatItMust(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		heaviest := 1 + 2*random.IntN(2)
		candidates := []Candidate{candidate(1, 1)}
		slots := Stable.Arrange(candidates, nil)
		for step := range 12 {
			before := slices.Clone(slots)
			var changed Candidate
			if index := random.IntN(len(candidates)); len(candidates) > 1 && random.IntN(2) == 0 {
				changed = candidates[index]
				candidates = slices.Delete(candidates, index, index+1)
				slots = Stable.Arrange(candidates, before)
				if predicted := (&List{Candidates: before}).Without(changed.Address); !slices.Equal(slots, predicted.Candidates) {
					t.Fatalf("seed %d: without %v the list is %v, and %v was predicted", seed, changed, slots, predicted)
				}
			} else {
				changed = candidate(2+step, 1+random.IntN(heaviest))
				candidates = append(candidates, changed)
				slots = Stable.Arrange(candidates, before)
			}
			for slot := range before {
				if before[slot] != slots[slot] && before[slot] != changed.Address && slots[slot] != changed.Address {
					t.Fatalf("seed %d: for %v, slot %d went from %s to %s", seed, changed, slot, before[slot], slots[slot])
				}
			}

			// What rounding has left over is evened out at most once.
			slots = Stable.Arrange(candidates, slots)
			if again := Stable.Arrange(candidates, slots); !slices.Equal(again, slots) {
				t.Fatalf("seed %d: the list does not come to rest", seed)
			}
			total := 0
			for _, c := range candidates {
				total += c.Weight
			}
			for _, c := range candidates {
				if share := SlotCount * c.Weight / total; slotsOf(slots, c) < share-1 || slotsOf(slots, c) > share+2 {
					t.Fatalf("seed %d: %v holds %d slots, and its share is %d", seed, c, slotsOf(slots, c), share)
				}
			}
		}
	}
}

func TestSortedListMovesTwoThirdsWhereStableMovesOne(t *testing.T) {
	candidates := []Candidate{candidate(1, 1), candidate(2, 1), candidate(3, 1)}
	for layout, want := range map[Layout]int{Sorted: 40, Stable: 20} {
		list := &List{Masks: Modulo.DefaultMasks(addr("0.0.0.0")), Candidates: layout.Arrange(candidates, nil)}
		after, moved := list.Without(candidates[1].Address), 0
		for last := range byte(60) {
			if flow := (Flow{Group: netip.AddrFrom4([4]byte{239, 1, 1, last})}); list.Owner(Modulo, flow) != after.Owner(Modulo, flow) {
				moved++
			}
		}
		if moved != want {
			t.Errorf("layout %d moves %d of 60 flows, want %d", layout, moved, want)
		}
	}
}

// lineUps returns the least and most groups that a router gets of any twelve in a row.
func lineUps(slots []netip.Addr, holder Candidate) (least, most int) {
	least = lineUp
	for first := range slots {
		groups := slotsOf(slices.Concat(slots, slots)[first:first+lineUp], holder)
		least, most = min(least, groups), max(most, groups)
	}
	return least, most
}

func TestStableListStaysEvenWhateverItsHistory(t *testing.T) {
	for routers := 2; routers <= 7; routers++ {
		for seed := range uint64(6) {
			random := rand.New(rand.NewPCG(seed, 1))
			var present []Candidate
			var slots []netip.Addr
			for step := range 30 {
				toggled := candidate(1+random.IntN(routers), 1)
				if index := slices.Index(present, toggled); index < 0 {
					present = append(present, toggled)
				} else if len(present) > 1 {
					present = slices.Delete(present, index, index+1)
				}
				slots = Stable.Arrange(present, slots)
				// With up to four routers it is exact at once. With more, the DR's next look mends it.
				slack := 0
				if routers > 4 {
					slots, slack = Stable.Arrange(present, slots), 1
				}
				for _, c := range present {
					share := lineUp / len(present)
					if least, most := lineUps(slots, c); least < share-slack || most > share+slack+min(lineUp%len(present), 1) {
						t.Fatalf("seed %d, step %d: one of %d routers gets %d to %d of twelve groups", seed, step, len(present), least, most)
					}
				}
			}
		}
	}
}

func TestAnUnevenListFromAnotherDRIsEvenedOut(t *testing.T) {
	candidates := []Candidate{candidate(1, 1), candidate(2, 1), candidate(3, 1)}
	var blocks []netip.Addr
	for slot := range SlotCount {
		blocks = append(blocks, candidates[slot/20].Address)
	}
	if kept := Balanced.Arrange(candidates, blocks); !slices.Equal(kept, blocks) {
		t.Errorf("a balanced list became %v", kept)
	}
	for _, c := range candidates {
		if least, most := lineUps(Stable.Arrange(candidates, blocks), c); least < 3 || most > 5 {
			t.Errorf("%v gets %d to %d of twelve groups", c, least, most)
		}
	}
}
