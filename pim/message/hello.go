package message

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/drlb"
)

// The types of the Hello options that this package interprets.
const (
	OptionHoldtime     = 1
	OptionPruneDelay   = 2
	OptionDRPriority   = 19
	OptionGenerationID = 20
	OptionAddressList  = 24
	OptionInterfaceID  = 31 // RFC 6395
	OptionCapability   = 34 // RFC 8775
	OptionList         = 35
	OptionDR           = 37 // the DR/BDR draft
	OptionBDR          = 38
)

const (
	trackingBit = 0x8000
	maskCount   = 3
)

func (r *reader) hello() *Hello {
	m := &Hello{}
	for r.more() {
		kind := r.uint16()
		value := reader{rest: r.take(int(r.uint16())), is4: r.is4}
		value.option(m, kind)
		if value.failed || value.more() {
			r.fail()
		}
	}
	return m
}

// option consumes the whole value of an option of a right length.
func (r *reader) option(m *Hello, kind uint16) {
	// An option from a draft may mean something else to another vendor.
	holdsAddress := len(r.rest) == addressSize(r.is4)
	switch {
	case kind == OptionHoldtime:
		m.Holdtime = new(r.seconds())
	case kind == OptionPruneDelay:
		first := r.uint16()
		m.PruneDelay = &PruneDelay{
			Tracking:         first&trackingBit != 0,
			PropagationDelay: time.Duration(first&^trackingBit) * time.Millisecond,
			OverrideInterval: time.Duration(r.uint16()) * time.Millisecond,
		}
	case kind == OptionDRPriority:
		m.DRPriority = new(r.uint32())
	case kind == OptionGenerationID:
		m.GenerationID = new(r.uint32())
	case kind == OptionAddressList:
		for r.more() {
			// FRR lists its IPv6 addresses in IPv4 Hellos.
			if address := r.address(r.anyFamily()); address.Is4() == r.is4 {
				m.Addresses = append(m.Addresses, address)
			}
		}
	case kind == OptionInterfaceID:
		m.InterfaceID = &InterfaceID{RouterID: r.address(true), Local: r.uint32()}
	case kind == OptionCapability && len(r.rest) == 4:
		m.Capability = new(drlb.Algorithm(r.uint32()))
	case kind == OptionList:
		m.List = r.list()
		m.BadList = m.List == nil
	case kind == OptionDR && holdsAddress:
		m.DR = r.address(r.is4)
	case kind == OptionBDR && holdsAddress:
		m.BDR = r.address(r.is4)
	default:
		m.Unknown = append(m.Unknown, Option{Type: kind, Value: slices.Clone(r.take(len(r.rest)))})
	}
}

// list returns nil for a list that cannot be of the packet's family.
func (r *reader) list() *drlb.List {
	if size := addressSize(r.is4); len(r.rest) < maskCount*size || len(r.rest)%size != 0 {
		r.rest = nil
		return nil
	}
	list := &drlb.List{Masks: drlb.Masks{Group: r.address(r.is4), Source: r.address(r.is4), RP: r.address(r.is4)}}
	for r.more() {
		list.Candidates = append(list.Candidates, r.address(r.is4))
	}
	// Sixteen-byte fields read as IPv4, or the reverse, give what no router is called.
	if slices.ContainsFunc(list.Candidates, netip.Addr.IsUnspecified) {
		return nil
	}
	return list
}

func (w *writer) hello(m *Hello) {
	w.option(m.Holdtime != nil, OptionHoldtime, func() { w.seconds(*m.Holdtime) })
	w.option(m.PruneDelay != nil, OptionPruneDelay, func() {
		w.uint16(flag[uint16](m.PruneDelay.Tracking, trackingBit) | uint16(m.PruneDelay.PropagationDelay.Milliseconds())&^trackingBit)
		w.uint16(uint16(m.PruneDelay.OverrideInterval.Milliseconds()))
	})
	w.option(m.DRPriority != nil, OptionDRPriority, func() { w.uint32(*m.DRPriority) })
	w.option(m.GenerationID != nil, OptionGenerationID, func() { w.uint32(*m.GenerationID) })
	w.option(len(m.Addresses) > 0, OptionAddressList, func() {
		for _, address := range m.Addresses {
			w.unicast(address)
		}
	})
	w.option(m.InterfaceID != nil, OptionInterfaceID, func() {
		w.address(m.InterfaceID.RouterID)
		w.uint32(m.InterfaceID.Local)
	})
	w.option(m.Capability != nil, OptionCapability, func() { w.uint32(uint32(*m.Capability)) })
	w.option(m.List != nil, OptionList, func() {
		masks := m.List.Masks
		for _, address := range append([]netip.Addr{masks.Group, masks.Source, masks.RP}, m.List.Candidates...) {
			w.address(address)
		}
	})
	w.option(m.DR.IsValid(), OptionDR, func() { w.address(m.DR) })
	w.option(m.BDR.IsValid(), OptionBDR, func() { w.address(m.BDR) })
	for _, option := range m.Unknown {
		w.option(true, option.Type, func() { w.bytes(option.Value...) })
	}
}

func (w *writer) option(present bool, kind uint16, writeValue func()) {
	if !present {
		return
	}
	w.uint16(kind)
	w.uint16(0)
	start := len(*w)
	writeValue()
	binary.BigEndian.PutUint16((*w)[start-2:], uint16(len(*w)-start))
}
