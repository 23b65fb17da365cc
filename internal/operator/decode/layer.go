package decode

import (
	"fmt"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

const (
	pimVersion         = 2
	registerHeaderSize = 8
	// gopacket leaves the numbers from 1000 to applications.
	pimLayerNumber = 1000 + int(plane.PIM)
)

// LayerTypePIM is what gopacket makes of IP protocol 103, once this package is imported.
var LayerTypePIM = gopacket.RegisterLayerType(pimLayerNumber, gopacket.LayerTypeMetadata{Name: "PIM", Decoder: gopacket.DecodeFunc(decodePIM)})

func init() {
	layers.IPProtocolMetadata[plane.PIM] = layers.EnumMetadata{Name: "PIM", LayerType: LayerTypePIM, DecodeWith: LayerTypePIM}
}

// PIM is a PIM message as a gopacket layer. The packet within a Register is its
// payload, and is decoded as the next layers.
type PIM struct {
	layers.BaseLayer
	Version uint8
	Type    message.Type

	whole []byte
}

// LayerType returns LayerTypePIM.
func (*PIM) LayerType() gopacket.LayerType { return LayerTypePIM }

// Message decodes the layer, given the addresses of the IP packet around it,
// which decide its family and count in its checksum.
func (p *PIM) Message(source, destination netip.Addr) (message.Message, error) {
	return message.Decode(p.whole, source, destination)
}

func decodePIM(data []byte, builder gopacket.PacketBuilder) error {
	if len(data) < headerSize {
		builder.SetTruncated()
		return fmt.Errorf("the header needs %d bytes but has %d", headerSize, len(data))
	}
	layer := &PIM{BaseLayer: layers.BaseLayer{Contents: data}, Version: data[0] >> 4, Type: message.Type(data[0] & 0x0f), whole: data}
	if layer.Version == pimVersion && layer.Type == message.TypeRegister && len(data) > registerHeaderSize {
		layer.Contents, layer.Payload = data[:registerHeaderSize], data[registerHeaderSize:]
	}
	builder.AddLayer(layer)
	return builder.NextDecoder(layers.LinkTypeRaw)
}
