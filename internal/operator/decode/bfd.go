package decode

import (
	"github.com/drlbrouter/drlbrouter/internal/protocol/bfd"
	"github.com/drlbrouter/drlbrouter/plane"
)

func describeBFD(p plane.Packet) description {
	const version, mandatorySize, lengthOffset = 1, 24, 3
	d := description{title: bfdTitles[p.DestinationPort]}
	control, err := bfd.Decode(p.Payload)
	switch {
	case err == nil:
		d.title += " " + control.String()
		return d
	case len(p.Payload) < mandatorySize:
		d.faultf("it ends after %d of the %d bytes that every control packet has", len(p.Payload), mandatorySize)
	case p.Payload[0]>>5 != version:
		d.faultf("version %d is not %d", p.Payload[0]>>5, version)
	case int(p.Payload[lengthOffset]) > len(p.Payload):
		d.faultf("it claims %d bytes but has %d", p.Payload[lengthOffset], len(p.Payload))
	default:
		d.faultf("it claims %d bytes, too few for its fields", p.Payload[lengthOffset])
	}
	d.addBytes(p.Payload)
	return d
}
