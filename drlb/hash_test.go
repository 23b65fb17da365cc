package drlb

import (
	"fmt"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

var addr = netip.MustParseAddr

func addrs(texts ...string) (all []netip.Addr) {
	for _, text := range texts {
		all = append(all, addr(text))
	}
	return all
}

func TestExamplesOfRFC8775(t *testing.T) {
	v4 := &List{Masks: Masks{RP: addr("0.0.255.0")}, Candidates: addrs("203.0.113.3", "203.0.113.2", "203.0.113.1")}
	v6 := &List{Masks: Masks{RP: addr("::ffff:ffff:ffff:0")}, Candidates: addrs("fe80::3", "fe80::2", "fe80::1")}
	for _, example := range []struct {
		list      *List
		rp, owner string
	}{
		{v4, "192.0.2.1", "203.0.113.1"},
		{v4, "198.51.100.2", "203.0.113.2"},
		{v6, "2001:db8::1:0:5678:1", "fe80::1"},
		{v6, "2001:db8::1:0:1234:2", "fe80::2"},
	} {
		if got := example.list.Owner(Modulo, Flow{RP: addr(example.rp)}); got != addr(example.owner) {
			t.Errorf("RP %s: the owner is %s, want %s", example.rp, got, example.owner)
		}
	}
}

// The slides hash the second octet of the group, as routers come and go.
func TestExamplesOfTheSlides(t *testing.T) {
	a, b, c, d := addr("203.0.113.4"), addr("203.0.113.3"), addr("203.0.113.2"), addr("203.0.113.1")
	masks := Masks{Group: addr("0.255.0.0"), Source: addr("0.0.0.0"), RP: addr("0.0.0.0")}
	for _, octets := range []map[netip.Addr][]int{
		{a: {0, 2}, b: {1, 3}},
		{a: {0, 4, 8}, b: {1, 5, 9}, c: {2, 6, 10}, d: {3, 7, 11}},
		{a: {0, 3, 6}, b: {1, 4, 7}, d: {2, 5, 8}},
	} {
		var candidates []Candidate
		for router := range octets {
			candidates = append(candidates, Candidate{Address: router})
		}
		list := &List{Masks: masks, Candidates: Sorted.Arrange(candidates, nil)}
		for router, seconds := range octets {
			for _, second := range seconds {
				group := addr(fmt.Sprintf("239.%d.77.1", second))
				if got := list.Owner(Modulo, Flow{Group: group}); got != router {
					t.Errorf("%s of %v: the owner is %s, want %s", group, list.Candidates, got, router)
				}
			}
		}
	}
}

func TestTheDraftsKeepSixteenBits(t *testing.T) {
	list := &List{Masks: Modulo.DefaultMasks(addr("0.0.0.0")), Candidates: addrs("203.0.113.3", "203.0.113.2", "203.0.113.1")}
	for hash, ordinal := range map[Hash]int{Modulo: 0, ModuloDraft: 2} {
		if got := list.Owner(hash, Flow{Group: addr("239.2.1.1")}); got != list.Candidates[ordinal] {
			t.Errorf("hash %d: the owner is %s, want ordinal %d", hash, got, ordinal)
		}
	}
	if got := ModuloDraft.DefaultMasks(addr("0.0.0.0")).RP; got != addr("255.255.255.255") {
		t.Errorf("the drafts' RP mask is %s", got)
	}
}

func TestHashAgreesWithTheFormula(t *testing.T) {
	random := rand.New(rand.NewPCG(8775, 0))
	term := func(address, mask netip.Addr) uint64 {
		bits := new(big.Int).SetBytes(mask.AsSlice())
		value := new(big.Int).And(new(big.Int).SetBytes(address.AsSlice()), bits)
		return value.And(value.Rsh(value, bits.TrailingZeroBits()), big.NewInt(0xffffffff)).Uint64()
	}
	for range 5000 {
		size := []int{4, 16}[random.IntN(2)]
		draw := func(zeros int) netip.Addr {
			octets := make([]byte, size)
			for index := range size - zeros {
				octets[index] = byte(random.Uint32())
			}
			address, _ := netip.AddrFromSlice(octets)
			return address
		}
		mask := func() netip.Addr { return draw(random.IntN(size + 1)) }
		list := &List{Masks: Masks{Group: mask(), Source: mask(), RP: mask()}}
		for range 1 + random.IntN(7) {
			list.Candidates = append(list.Candidates, draw(0))
		}
		flow := Flow{Source: draw(0), Group: draw(0), RP: draw(0), SSM: random.IntN(2) == 0}

		value := term(flow.Group, list.Masks.Group)
		if flow.SSM {
			value ^= term(flow.Source, list.Masks.Source)
		} else if !list.Masks.RP.IsUnspecified() {
			value = term(flow.RP, list.Masks.RP)
		}
		if got, want := list.Owner(Modulo, flow), list.Candidates[value%uint64(len(list.Candidates))]; got != want {
			t.Fatalf("%+v under %+v: the owner is %s, want %s", flow, list, got, want)
		}
	}
}

func TestNoOwner(t *testing.T) {
	byRP := &List{Masks: Masks{RP: addr("0.0.0.255")}, Candidates: addrs("203.0.113.1")}
	for _, list := range []*List{nil, {}, byRP} {
		if got := list.Owner(Modulo, Flow{Group: addr("239.1.1.1")}); got.IsValid() {
			t.Errorf("%+v gives a group with no RP to %s", list, got)
		}
	}
}

func TestCandidateAddress(t *testing.T) {
	got := []netip.Addr{
		CandidateAddress(addr("203.0.113.1"), netip.Addr{}),
		CandidateAddress(addr("203.0.113.1"), addr("0.0.0.0")),
		CandidateAddress(addr("203.0.113.1"), addr("192.0.2.1")),
		CandidateAddress(addr("fe80::1"), addr("192.0.2.1")),
	}
	if want := addrs("203.0.113.1", "203.0.113.1", "192.0.2.1", "::c000:201"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
