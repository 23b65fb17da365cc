package drlb

import (
	"bytes"
	"net/netip"
)

// DefaultMasks returns the default masks in the family of the given address.
// The RP mask is zero under RFC 8775 section 5.1, and all ones under the drafts.
func (h Hash) DefaultMasks(family netip.Addr) Masks {
	size := family.BitLen() / 8
	ones, _ := netip.AddrFromSlice(bytes.Repeat([]byte{0xff}, size))
	zero, _ := netip.AddrFromSlice(make([]byte, size))
	if h == ModuloDraft {
		return Masks{Group: ones, Source: ones, RP: ones}
	}
	return Masks{Group: ones, Source: ones, RP: zero}
}
