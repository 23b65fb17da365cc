package message

import "slices"

func (r *reader) bootstrap(noForward bool) *Bootstrap {
	m := &Bootstrap{NoForward: noForward, FragmentTag: r.uint16(), HashMaskLength: r.uint8(), Priority: r.uint8(), BSR: r.unicast()}
	for r.more() {
		groups := BootstrapRange{Group: r.group(), RPCount: r.uint8()}
		inFragment := r.uint8()
		r.take(2)
		for ; inFragment > 0 && !r.failed; inFragment-- {
			groups.RPs = append(groups.RPs, BootstrapRP{Address: r.unicast(), Holdtime: r.seconds(), Priority: r.uint8()})
			r.take(1)
		}
		m.Ranges = append(m.Ranges, groups)
	}
	return m
}

func (w *writer) bootstrap(m *Bootstrap) {
	(*w)[1] = flag[uint8](m.NoForward, noForwardBit)
	w.uint16(m.FragmentTag)
	w.bytes(m.HashMaskLength, m.Priority)
	w.unicast(m.BSR)
	for _, groups := range m.Ranges {
		w.group(groups.Group)
		w.bytes(groups.RPCount, byte(len(groups.RPs)), 0, 0)
		for _, rp := range groups.RPs {
			w.unicast(rp.Address)
			w.seconds(rp.Holdtime)
			w.bytes(rp.Priority, 0)
		}
	}
}

// Split returns semantic fragments of at most size bytes (RFC 5059 section
// 4.1.1). Each fragment of a scoped message begins with the range of its zone.
func (m *Bootstrap) Split(size int) []*Bootstrap {
	rangeSize, rpSize := maskedSize(m.BSR)+4, unicastSize(m.BSR)+4
	room := size - headerSize - 4 - unicastSize(m.BSR)
	// Room is kept in every fragment for the zone's range.
	capacity := max((room-2*rangeSize)/rpSize, 1)

	var parts []*Bootstrap
	var part *Bootstrap
	left := 0
	start := func() {
		part, left = new(*m), room
		part.Ranges = nil
		parts = append(parts, part)
	}
	start()
	for index, whole := range m.Ranges {
		pieces := slices.Collect(slices.Chunk(whole.RPs, capacity))
		if len(pieces) == 0 {
			pieces = append(pieces, nil)
		}
		for _, rps := range pieces {
			pieceSize := rangeSize + rpSize*len(rps)
			if pieceSize > left {
				start()
				if zone := m.Ranges[0]; zone.Group.AdminScope && index > 0 {
					part.Ranges, left = []BootstrapRange{{Group: zone.Group, RPCount: zone.RPCount}}, left-rangeSize
				}
			}
			part.Ranges, left = append(part.Ranges, BootstrapRange{Group: whole.Group, RPCount: whole.RPCount, RPs: rps}), left-pieceSize
		}
	}
	return parts
}

func (r *reader) candidateRP() *CandidateRP {
	groups := r.uint8()
	m := &CandidateRP{Priority: r.uint8(), Holdtime: r.seconds(), RP: r.unicast()}
	for ; groups > 0 && !r.failed; groups-- {
		m.Groups = append(m.Groups, r.group())
	}
	return m
}

func (w *writer) candidateRP(m *CandidateRP) {
	w.bytes(byte(len(m.Groups)), m.Priority)
	w.seconds(m.Holdtime)
	w.unicast(m.RP)
	for _, group := range m.Groups {
		w.group(group)
	}
}
