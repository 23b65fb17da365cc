package drlb

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// value is the hash before it is reduced to an ordinal (RFC 8775 sections 5.1
// and 5.2). It is not known if the RP is to be hashed and the flow has none.
func (h Hash) value(masks Masks, flow Flow) (value uint32, known bool) {
	switch {
	case flow.SSM:
		value = extract(flow.Source, masks.Source) ^ extract(flow.Group, masks.Group)
	case !masks.RP.IsValid() || masks.RP.IsUnspecified():
		value = extract(flow.Group, masks.Group)
	case flow.RP.IsValid():
		value = extract(flow.RP, masks.RP)
	default:
		return 0, false
	}
	if h == ModuloDraft {
		value &= 0xffff
	}
	return value, true
}

// extract is ((address & mask) >> LSZC(mask)) & 0xffffffff.
func extract(address, mask netip.Addr) uint32 {
	high, low := halves(address)
	maskHigh, maskLow := halves(mask)
	high, low = high&maskHigh, low&maskLow
	if maskLow == 0 {
		return uint32(high >> bits.TrailingZeros64(maskHigh))
	}
	shift := bits.TrailingZeros64(maskLow)
	return uint32(low>>shift | high<<(64-shift))
}

func halves(address netip.Addr) (high, low uint64) {
	bytes := address.As16()
	if address.Is4() {
		return 0, uint64(binary.BigEndian.Uint32(bytes[12:]))
	}
	return binary.BigEndian.Uint64(bytes[:8]), binary.BigEndian.Uint64(bytes[8:])
}
