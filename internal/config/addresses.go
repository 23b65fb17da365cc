package config

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/drlbrouter/drlbrouter/plane"
)

// ParseAddress refuses a zone, and IPv4 written as IPv6.
func ParseAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil || address.Zone() != "" || address.Is4In6() {
		return netip.Addr{}, fmt.Errorf("%q is not a plain IP address", text)
	}
	return address, nil
}

func addressKind(allowed string, accept func(netip.Addr) bool) kind[netip.Addr] {
	return textKind(allowed, func(text string) (netip.Addr, error) {
		address, err := ParseAddress(text)
		if err == nil && !accept(address) {
			err = notAllowed(text)
		}
		return address, err
	})
}

func isUnicast(address netip.Addr) bool {
	return address.IsGlobalUnicast() || address.IsLinkLocalUnicast()
}

var (
	unicastAddress  = addressKind(`a unicast address, such as "192.0.2.1" or "fe80::1"`, isUnicast)
	routableAddress = addressKind(`a routable unicast address, such as "192.0.2.1" or "2001:db8::1"`, netip.Addr.IsGlobalUnicast)
	groupAddress    = addressKind(`a group that may leave its link, such as "239.1.1.1" or "ff05::1:1"`, plane.Routable)
	routerID        = addressKind(`an IPv4 address other than 0.0.0.0, such as "192.0.2.1"`, func(address netip.Addr) bool {
		return address.Is4() && !address.IsUnspecified()
	})
)

func mask(family plane.Family) kind[netip.Addr] {
	examples := [...]string{plane.IPv4: "255.255.255.0", plane.IPv6: "ffff:ffff::"}
	hints := [...]string{plane.IPv4: "its key ends in mask6", plane.IPv6: "its key ends in mask, without the 6"}
	return textKind(fmt.Sprintf("an %s mask, such as %q", family, examples[family]), func(text string) (netip.Addr, error) {
		address, err := netip.ParseAddr(text)
		if err != nil || address.Zone() != "" {
			return address, notAllowed(text)
		}
		if given := plane.FamilyOf(address); given != family {
			return address, fmt.Errorf("%q is an %s mask (%s)", text, given, hints[family])
		}
		return address, nil
	})
}

// ParsePrefix takes a lone address as a prefix that holds only itself.
func ParsePrefix(text string) (netip.Prefix, error) {
	if address, err := ParseAddress(text); err == nil {
		return netip.PrefixFrom(address, address.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(strings.ReplaceAll(text, " ", ""))
	switch {
	case err != nil || prefix.Addr().Is4In6():
		return prefix, fmt.Errorf("%q is not a prefix", text)
	case prefix != prefix.Masked():
		return prefix, fmt.Errorf("%q has bits set beyond its length (did you mean %q?)", text, prefix.Masked())
	}
	return prefix, nil
}

var unicastPrefix = textKind(`a unicast prefix or address, such as "192.0.2.0/24"`, func(text string) (netip.Prefix, error) {
	prefix, err := ParsePrefix(text)
	if err == nil && prefix.Addr().IsMulticast() {
		err = fmt.Errorf("%q is multicast", text)
	}
	return prefix, err
})

var groupRange = textKind(`a range of groups, such as "239.0.0.0/8" or "ff05::/16"`, ParseGroupRange)

// ParseGroupRange reads a prefix that holds only multicast addresses.
func ParseGroupRange(text string) (netip.Prefix, error) {
	multicastBits := [...]int{plane.IPv4: 4, plane.IPv6: 8}
	prefix, err := ParsePrefix(text)
	if err == nil && (!prefix.Addr().IsMulticast() || prefix.Bits() < multicastBits[plane.FamilyOf(prefix.Addr())]) {
		err = fmt.Errorf("%q is not multicast", text)
	}
	return prefix, err
}

var ownAddress = textKind(`an address with its prefix length, such as "203.0.113.1/24"`, func(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil || !isUnicast(prefix.Addr()) || prefix.Addr().Is4In6() {
		return prefix, notAllowed(text)
	}
	return prefix, nil
})

var staticFlow = kind[plane.Flow]{
	`a group, such as "239.1.1.1", or { source = "198.51.100.1", group = "232.1.1.1" }`,
	func(value any) (flow plane.Flow, err error) {
		pair, ok := value.(map[string]any)
		if !ok {
			pair = map[string]any{"group": value}
		}
		for _, key := range slices.Sorted(maps.Keys(pair)) {
			switch key {
			case "group":
				flow.Group, err = groupAddress.parse(pair[key])
			case "source":
				flow.Source, err = routableAddress.parse(pair[key])
			default:
				err = fmt.Errorf("unknown key %q", key)
			}
			if err != nil {
				return flow, err
			}
		}
		switch {
		case !flow.Group.IsValid():
			err = errors.New("an entry has no group")
		case !flow.AnySource() && flow.Source.Is4() != flow.Group.Is4():
			err = fmt.Errorf("%s mixes IPv4 and IPv6", flow)
		}
		return flow, err
	},
}

// MaxWeight is the largest weight of a candidate on a stable or balanced list.
const MaxWeight = 60

var weights = kind[map[netip.Addr]int]{
	fmt.Sprintf(`addresses in quotes with weights from 1 to %d, such as { "203.0.113.1" = 2 }`, MaxWeight),
	func(value any) (map[netip.Addr]int, error) {
		given, ok := value.(map[string]any)
		if !ok {
			return nil, notAllowed(value)
		}
		parsed := map[netip.Addr]int{}
		for _, key := range slices.Sorted(maps.Keys(given)) {
			address, err := ParseAddress(strings.TrimSpace(key))
			if err != nil {
				return nil, err
			}
			if parsed[address] != 0 {
				return nil, fmt.Errorf("%s is given twice", address)
			}
			if parsed[address], err = integer(1, MaxWeight).parse(given[key]); err != nil {
				return nil, err
			}
		}
		return parsed, nil
	},
}

var listenAddress = textKind(`HOST:PORT, such as "127.0.0.1:9775" or "[::1]:9775"`, func(text string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return "", notAllowed(text)
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("%q is not a port number", port)
	}
	return net.JoinHostPort(strings.ToLower(host), port), nil
})

// maxSocketPath is the size of sockaddr_un's path, less its terminator.
const maxSocketPath = 107

var socketPath = textKind(fmt.Sprintf("a file's path, of at most %d bytes", maxSocketPath), func(text string) (string, error) {
	// A leading @ would name an abstract socket, which anybody may open.
	if text == "" || len(text) > maxSocketPath || text[0] == '@' {
		return "", notAllowed(text)
	}
	return text, nil
})
