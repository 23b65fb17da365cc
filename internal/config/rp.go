package config

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/pim"
	"github.com/drlbrouter/drlbrouter/pim/rpset"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The defaults of RFC 5059 section 5.
const (
	bootstrapPeriod     = 60 * time.Second
	candidateBSRDefault = 64
	candidateRPDefault  = 192
)

var (
	priority          = integer[uint8](0, 255)
	bootstrapInterval = duration(time.Second, longestPeriod)
)

func readRPs(top *table, cfg *pim.Config) {
	for _, t := range top.children("rp") {
		var rp rpset.Static
		rp.Address, rp.Groups = readRPAndGroups(t)
		cfg.RPs.Static = append(cfg.RPs.Static, rp)
	}
	for _, t := range top.children("anycast_rp") {
		rp := readAnycastRP(t)
		if rp.Address.IsValid() && slices.ContainsFunc(cfg.Anycast, func(other pim.AnycastRP) bool { return other.Address == rp.Address }) {
			t.fail("address", "%s is given twice; list all its peers in one [[anycast_rp]]", rp.Address)
		}
		cfg.Anycast = append(cfg.Anycast, rp)
	}
	var taken [2]bool
	for _, t := range top.children("candidate_bsr") {
		bsr := readCandidateBSR(t)
		if family := plane.FamilyOf(bsr.Address); bsr.Address.IsValid() {
			if taken[family] {
				t.fail("address", "is a second %s candidate BSR; use at most one for each family", family)
			}
			taken[family] = true
		}
		cfg.RPs.CandidateBSRs = append(cfg.RPs.CandidateBSRs, bsr)
	}
	for _, t := range top.children("candidate_rp") {
		rp := rpset.CandidateRP{Priority: candidateRPDefault, Interval: bootstrapPeriod}
		rp.Address, rp.Groups = readRPAndGroups(t)
		read(t, "priority", &rp.Priority, priority)
		read(t, "interval", &rp.Interval, bootstrapInterval)
		cfg.RPs.CandidateRPs = append(cfg.RPs.CandidateRPs, rp)
	}
}

func readRPAndGroups(t *table) (address netip.Addr, groups []netip.Prefix) {
	require(t, "address", &address, routableAddress)
	if read(t, "groups", &groups, list(groupRange)) && len(groups) == 0 {
		t.fail("groups", "is empty; list some ranges, or leave the key out for every any-source group")
	}
	for _, prefix := range groups {
		checkFamily(t, "groups", prefix.Addr(), address)
	}
	return address, groups
}

func readAnycastRP(t *table) (rp pim.AnycastRP) {
	require(t, "address", &rp.Address, routableAddress)
	if require(t, "peers", &rp.Peers, list(routableAddress)) && len(rp.Peers) == 0 {
		t.fail("peers", "is empty; list each RP's own address, this router's too")
	}
	for _, peer := range rp.Peers {
		checkFamily(t, "peers", peer, rp.Address)
		if peer == rp.Address {
			t.fail("peers", "%s is the shared address; list each RP's own address", peer)
		}
	}
	return rp
}

func readCandidateBSR(t *table) rpset.CandidateBSR {
	bsr := rpset.CandidateBSR{Priority: candidateBSRDefault, Interval: bootstrapPeriod}
	require(t, "address", &bsr.Address, routableAddress)
	read(t, "priority", &bsr.Priority, priority)
	bits := uint8(128)
	if bsr.Address.Is4() {
		bits = 32
	}
	// Four consecutive groups share an RP (RFC 7761 section 4.7.2).
	bsr.HashMaskLength = bits - 2
	read(t, "hash_mask_length", &bsr.HashMaskLength, integer(0, bits))
	read(t, "interval", &bsr.Interval, bootstrapInterval)
	return bsr
}
