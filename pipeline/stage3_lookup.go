package pipeline

// lookup finds each packet's record. It makes two short passes with no load that
// depends on another packet's, so that the processor overlaps their cache misses.
func (v *vector) lookup() {
	slots, packets := *v.table.slots.Load(), v.packets
	for n := range packets {
		p := &packets[n]
		p.hash = uint32(v.table.hash(&p.key))
		p.record = slots[int(p.hash)&(len(slots)-1)].Load()
	}
	missed := false
	for n := range packets {
		p := &packets[n]
		r := p.record
		if p.fate != dropNone {
			p.record, p.rule = nil, nil
			continue
		}
		if r != nil && !r.key.equal(&p.key) {
			r, _ = probe(slots, uint64(p.hash)+1, &p.key)
			p.record = r
		}
		if r == nil {
			missed = true
			continue
		}
		p.rule = r.rule.Load()
	}
	if missed {
		v.lookupMissed()
	}
}
