package vpplab

import (
	"slices"
	"strings"
)

// Entries lists the multicast entries of all VPP's tables, without their paths.
func (v *VPP) Entries() string {
	lines := strings.SplitAfter(v.CLI("show ip mfib")+v.CLI("show ip6 mfib"), "\n")
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool { return !strings.HasPrefix(line, "(") }), "")
}

// Footprint lists all that the router may put into VPP.
func (v *VPP) Footprint() string {
	text := v.Entries()
	for _, what := range []string{"udp encap", "ip table", "ip6 table", "punt socket registrations ip", "punt socket registrations l4"} {
		text += v.CLI("show %s", what)
	}
	return text
}
