package gmp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// The errors of Decode.
var (
	ErrChecksum    = errors.New("bad checksum")
	ErrMalformed   = errors.New("malformed message")
	ErrUnsupported = errors.New("unsupported message type")
)

// Decode reads an IGMP or ICMPv6 message. Octets after the last known field
// count for the checksum and are otherwise ignored, as the RFCs require.
func Decode(payload []byte, source, destination netip.Addr) (Message, error) {
	if len(payload) < headerSize {
		return nil, ErrMalformed
	}
	d := &dialects[plane.FamilyOf(source)]
	k := d.kindOf(payload[0])
	if k == unknownKind {
		return nil, ErrUnsupported
	}
	if checksum(payload, source, destination) != 0 {
		return nil, ErrChecksum
	}
	switch k {
	case queryKind:
		return d.decodeQuery(payload)
	case v3ReportKind:
		return d.decodeReport(payload)
	case advertisementKind:
		return decodeAdvertisement(payload)
	case solicitationKind:
		return &Solicitation{}, nil
	case terminationKind:
		return &Termination{}, nil
	default:
		return d.decodeOlder(k, payload)
	}
}

func (d *dialect) decodeOlder(k kind, payload []byte) (Message, error) {
	if len(payload) < d.olderSize() {
		return nil, ErrMalformed
	}
	group := d.address(payload[d.groupOffset:])
	switch k {
	case v1ReportKind:
		return &OlderReport{Version: V1, Group: group}, nil
	case v2ReportKind:
		return &OlderReport{Version: V2, Group: group}, nil
	default:
		return &Leave{Group: group}, nil
	}
}

// decodeQuery tells the versions apart by RFC 3376 section 7.1 and RFC 3810 section 8.1.
func (d *dialect) decodeQuery(payload []byte) (Message, error) {
	if len(payload) < d.olderSize() {
		return nil, ErrMalformed
	}
	code := int(payload[1])
	if d.protocol == plane.ICMPv6 {
		code = uint16At(payload, headerSize)
	}
	query := &Query{Version: V2, MaxResponse: time.Duration(code) * d.responseUnit}
	if group := d.address(payload[d.groupOffset:]); !group.IsUnspecified() {
		query.Group = group
	}
	extension := payload[d.olderSize():]
	switch {
	case len(extension) == 0 && code == 0 && d.protocol == plane.IGMP:
		return &Query{Version: V1}, nil
	case len(extension) == 0:
		return query, nil
	case len(extension) < queryExtensionSize:
		return nil, ErrMalformed
	}
	sources, ok := d.addresses(extension[queryExtensionSize:], uint16At(extension, 2))
	if !ok {
		return nil, ErrMalformed
	}
	query.Version = V3
	query.MaxResponse = time.Duration(d.responseCode.decode(code)) * d.responseUnit
	query.Suppress = extension[0]&suppressFlag != 0
	query.Robustness = int(extension[0] & maxRobustness)
	query.Interval = time.Duration(byteCode.decode(int(extension[1]))) * time.Second
	query.Sources = sources
	return query, nil
}

func (d *dialect) decodeReport(payload []byte) (Message, error) {
	if len(payload) < reportHeaderSize {
		return nil, ErrMalformed
	}
	report := &Report{}
	fixedSize := recordHeaderSize + d.addressSize
	rest := payload[reportHeaderSize:]
	for range uint16At(payload, 6) {
		if len(rest) < fixedSize {
			return nil, ErrMalformed
		}
		sources, ok := d.addresses(rest[fixedSize:], uint16At(rest, 2))
		auxiliarySize := 4 * int(rest[1])
		size := fixedSize + len(sources)*d.addressSize + auxiliarySize
		if !ok || len(rest) < size {
			return nil, ErrMalformed
		}
		report.Records = append(report.Records, Record{
			Type: RecordType(rest[0]), Group: d.address(rest[recordHeaderSize:]), Sources: sources,
		})
		rest = rest[size:]
	}
	return report, nil
}

func decodeAdvertisement(payload []byte) (Message, error) {
	if len(payload) < reportHeaderSize {
		return nil, ErrMalformed
	}
	return &Advertisement{
		Interval:      time.Duration(payload[1]) * time.Second,
		QueryInterval: time.Duration(uint16At(payload, 4)) * time.Second,
		Robustness:    uint16At(payload, 6),
	}, nil
}

func (d *dialect) address(data []byte) netip.Addr {
	address, _ := netip.AddrFromSlice(data[:d.addressSize])
	return address
}

func (d *dialect) addresses(data []byte, count int) (list []netip.Addr, ok bool) {
	if count == 0 || len(data) < count*d.addressSize {
		return nil, count == 0
	}
	list = make([]netip.Addr, count)
	for n := range list {
		list[n] = d.address(data[n*d.addressSize:])
	}
	return list, true
}

func uint16At(data []byte, offset int) int { return int(binary.BigEndian.Uint16(data[offset:])) }
