package plan

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/plane"
)

// maxFlows bounds the memory and time that a mistyped range can take.
const maxFlows = 1 << 20

var leadingZero = regexp.MustCompile(`^(\d+\.)*0\d+(\.\d+)*$`)

func parseAddress(text string) (netip.Addr, error) {
	text = strings.TrimSpace(text)
	if strings.Count(text, ".") == 3 && leadingZero.MatchString(text) {
		return netip.Addr{}, fmt.Errorf("%q is ambiguous, since a leading zero may mean octal; leave the zeros out", text)
	}
	return config.ParseAddress(text)
}

func checkGroup(group netip.Addr) error {
	switch {
	case !group.IsMulticast():
		return fmt.Errorf("%q is not a multicast address", group)
	case !plane.Routable(group):
		return fmt.Errorf("%q never leaves its link, so no router carries it", group)
	}
	return nil
}

func checkUnicast(address netip.Addr) error {
	if !address.IsGlobalUnicast() && !address.IsLinkLocalUnicast() {
		return fmt.Errorf("%q is not a unicast address", address)
	}
	return nil
}

func parseChecked(text string, check func(netip.Addr) error) (netip.Addr, error) {
	address, err := parseAddress(text)
	if err != nil {
		return address, err
	}
	return address, check(address)
}

// expand returns every address of the ranges, each once, in the order given.
func expand(ranges []string, check func(netip.Addr) error) ([]netip.Addr, error) {
	var addresses []netip.Addr
	seen := map[netip.Addr]bool{}
	for _, text := range ranges {
		first, within, err := parseRange(strings.TrimSpace(text))
		if err != nil {
			return nil, err
		}
		for address := first; address.IsValid() && within(address); address = address.Next() {
			if err := check(address); err != nil {
				return nil, err
			}
			if len(addresses) == maxFlows {
				return nil, fmt.Errorf("%q makes more than %d addresses; give a smaller range", text, maxFlows)
			}
			if !seen[address] {
				addresses, seen[address] = append(addresses, address), true
			}
		}
	}
	return addresses, nil
}

// parseRange reads an address, a prefix or FIRST-LAST.
func parseRange(text string) (first netip.Addr, within func(netip.Addr) bool, err error) {
	if strings.Contains(text, "/") {
		prefix, err := config.ParsePrefix(text)
		return prefix.Addr(), prefix.Contains, err
	}
	from, to, isSpan := strings.Cut(text, "-")
	if !isSpan {
		to = from
	}
	if first, err = parseAddress(from); err != nil {
		return first, nil, err
	}
	last, err := parseAddress(to)
	if err != nil || last.Is4() != first.Is4() || last.Less(first) {
		return first, nil, fmt.Errorf("%q is not a range; give two whole addresses, the lower first, as in 239.1.1.1-239.1.1.20", text)
	}
	return first, func(address netip.Addr) bool { return !last.Less(address) }, nil
}
