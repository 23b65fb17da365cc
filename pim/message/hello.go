package message

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/drlb"
)

const (
	optionHoldtime     = 1
	optionPruneDelay   = 2
	optionDRPriority   = 19
	optionGenerationID = 20
	optionAddressList  = 24
	optionInterfaceID  = 31 // RFC 6395
	optionCapability   = 34 // RFC 8775
	optionList         = 35
	optionDR           = 37 // the DR/BDR draft
	optionBDR          = 38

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
	case kind == optionHoldtime:
		m.Holdtime = new(r.seconds())
	case kind == optionPruneDelay:
		first := r.uint16()
		m.PruneDelay = &PruneDelay{
			Tracking:         first&trackingBit != 0,
			PropagationDelay: time.Duration(first&^trackingBit) * time.Millisecond,
			OverrideInterval: time.Duration(r.uint16()) * time.Millisecond,
		}
	case kind == optionDRPriority:
		m.DRPriority = new(r.uint32())
	case kind == optionGenerationID:
		m.GenerationID = new(r.uint32())
	case kind == optionAddressList:
		for r.more() {
			// FRR lists its IPv6 addresses in IPv4 Hellos.
			if address := r.address(r.anyFamily()); address.Is4() == r.is4 {
				m.Addresses = append(m.Addresses, address)
			}
		}
	case kind == optionInterfaceID:
		m.InterfaceID = &InterfaceID{RouterID: r.address(true), Local: r.uint32()}
	case kind == optionCapability && len(r.rest) == 4:
		m.Capability = new(drlb.Algorithm(r.uint32()))
	case kind == optionList:
		m.List = r.list()
		m.BadList = m.List == nil
	case kind == optionDR && holdsAddress:
		m.DR = r.address(r.is4)
	case kind == optionBDR && holdsAddress:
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
	w.option(m.Holdtime != nil, optionHoldtime, func() { w.seconds(*m.Holdtime) })
	w.option(m.PruneDelay != nil, optionPruneDelay, func() {
		w.uint16(flag[uint16](m.PruneDelay.Tracking, trackingBit) | uint16(m.PruneDelay.PropagationDelay.Milliseconds())&^trackingBit)
		w.uint16(uint16(m.PruneDelay.OverrideInterval.Milliseconds()))
	})
	w.option(m.DRPriority != nil, optionDRPriority, func() { w.uint32(*m.DRPriority) })
	w.option(m.GenerationID != nil, optionGenerationID, func() { w.uint32(*m.GenerationID) })
	w.option(len(m.Addresses) > 0, optionAddressList, func() {
		for _, address := range m.Addresses {
			w.unicast(address)
		}
	})
	w.option(m.InterfaceID != nil, optionInterfaceID, func() {
		w.address(m.InterfaceID.RouterID)
		w.uint32(m.InterfaceID.Local)
	})
	w.option(m.Capability != nil, optionCapability, func() { w.uint32(uint32(*m.Capability)) })
	w.option(m.List != nil, optionList, func() {
		masks := m.List.Masks
		for _, address := range append([]netip.Addr{masks.Group, masks.Source, masks.RP}, m.List.Candidates...) {
			w.address(address)
		}
	})
	w.option(m.DR.IsValid(), optionDR, func() { w.address(m.DR) })
	w.option(m.BDR.IsValid(), optionBDR, func() { w.address(m.BDR) })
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
