package gmp

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tshark"
	"github.com/drlbrouter/drlbrouter/plane"
)

// tsharkNames gives each field's name in IGMP and in MLD, where tshark has it.
var tsharkNames = map[string][2]string{
	"version":        {"igmp.version", ""},
	"group":          {"igmp.maddr", "icmpv6.mld.multicast_address"},
	"older response": {"igmp.max_resp", "icmpv6.mld.maximum_response_delay"},
	"response":       {"igmp.max_resp", "icmpv6.mld.maximum_response_code"},
	"suppress":       {"igmp.s", "icmpv6.mld.flag.s"},
	"robustness":     {"igmp.qrv", "icmpv6.mld.flag.qrv"},
	"interval code":  {"igmp.qqic", ""},
	"interval":       {"", "icmpv6.mld.qqi"},
	"source":         {"igmp.saddr", "icmpv6.mld.source_address"},
	"record type":    {"igmp.record_type", "icmpv6.mldr.mar.record_type"},
	"record group":   {"igmp.maddr", "icmpv6.mldr.mar.multicast_address"},
	"record sources": {"igmp.num_src", "icmpv6.mldr.mar.nb_sources"},
	"record source":  {"igmp.saddr", "icmpv6.mldr.mar.source_address"},
	"mrd type":       {"", "icmpv6.type"},
	"mrd interval":   {"", "icmpv6.code"},
	"mrd query":      {"", "icmpv6.mcast_ra.query_interval"},
	"mrd robustness": {"", "icmpv6.mcast_ra.robustness_variable"},
}

// fieldsOf spells a message as tshark does.
func fieldsOf(m Message, family plane.Family) map[string]string {
	fields, d := map[string]string{}, &dialects[family]
	add := func(field string, value any) {
		if name := tsharkNames[field][family]; fields[name] != "" {
			fields[name] += fmt.Sprint(",", value)
		} else if name != "" {
			fields[name] = fmt.Sprint(value)
		}
	}
	addAll := func(field string, addresses []netip.Addr) {
		for _, address := range addresses {
			add(field, address)
		}
	}
	switch m := m.(type) {
	case *Query:
		add("version", m.Version)
		add("group", map[bool]netip.Addr{true: d.unspecified, false: m.Group}[m.General()])
		if m.Version == V2 {
			add("older response", int64(m.MaxResponse/d.responseUnit))
		}
		if m.Version == V3 {
			add("response", int64(m.MaxResponse/d.responseUnit))
			add("suppress", map[bool]int{true: 1}[m.Suppress])
			add("robustness", m.Robustness)
			add("interval", int64(m.Interval/time.Second))
			add("interval code", byteCode.encode(seconds(m.Interval)))
			addAll("source", m.Sources)
		}
	case *Report:
		add("version", V3)
		for _, record := range m.Records {
			add("record type", uint8(record.Type))
			add("record group", record.Group)
			add("record sources", len(record.Sources))
			addAll("record source", record.Sources)
		}
	case *OlderReport:
		add("version", m.Version)
		add("group", m.Group)
	case *Leave:
		add("version", V2)
		add("group", m.Group)
	case *Advertisement:
		add("mrd type", 151)
		add("mrd interval", seconds(m.Interval))
		add("mrd query", seconds(m.QueryInterval))
		add("mrd robustness", m.Robustness)
	case *Solicitation:
		add("mrd type", 152)
	case *Termination:
		add("mrd type", 153)
	}
	return fields
}

func compareWithTshark(t *testing.T, file string) (frames int) {
	t.Helper()
	names := map[string]bool{}
	for _, pair := range tsharkNames {
		names[pair[0]], names[pair[1]] = true, true
	}
	delete(names, "")
	const filter = "igmp || icmpv6.type in {130..132, 143, 151..153}"
	for _, frame := range tshark.Read(t, file, filter, slices.Collect(maps.Keys(names))...) {
		m, err := decodePacket(frame.Packet)
		if err != nil {
			t.Fatalf("%v in what tshark reads as %v", err, frame.Fields)
		}
		ours := fieldsOf(m, plane.FamilyOf(frame.Packet.Source))
		maps.DeleteFunc(frame.Fields, func(name, _ string) bool { return ours[name] == "" })
		if diff := cmp.Diff(frame.Fields, ours); diff != "" {
			t.Errorf("%v (-tshark +ours):\n%s", m, diff)
		}
		frames++
	}
	return frames
}

func TestAgreesWithTsharkOnCaptures(t *testing.T) {
	for _, name := range []string{"IGMP_V1.pcap", "IGMP_V2.pcap", "igmpv3-queries.pcap", "icmpv6.pcap"} {
		t.Run(name, func(t *testing.T) { compareWithTshark(t, tshark.Capture(t, name)) })
	}
}

func TestTsharkReadsEveryKind(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	var packets []plane.Packet
	for n := range 20 {
		for _, m := range randomMessages(random, plane.Family(n%2)) {
			packets = append(packets, Packet(m, senders[n%2]))
		}
	}
	file := tshark.Write(t, packets)
	tshark.Check(t, file)
	if frames := compareWithTshark(t, file); frames != len(packets) {
		t.Errorf("tshark knows %d of %d packets", frames, len(packets))
	}
}
