package decode

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

// maxRecord keeps a damaged length from filling the memory.
const maxRecord = 16 << 20

var errNotCapture = errors.New("not a pcap or pcapng capture")

type capturedFrame struct {
	data []byte
	// length is the frame's on the wire.
	length        int
	time          time.Time
	link          layers.LinkType
	interfaceName string
}

// nextFrame returns io.EOF only at the end of a whole capture.
type nextFrame func() (capturedFrame, error)

func open(capture io.Reader) (nextFrame, error) {
	input := bufio.NewReader(capture)
	if magic, _ := input.Peek(2); string(magic) == "\x1f\x8b" {
		unzipped, err := gzip.NewReader(input)
		if err != nil {
			return nil, errNotCapture
		}
		input = bufio.NewReader(unzipped)
	}
	magic, err := input.Peek(len(sectionMagic))
	switch {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, fmt.Errorf("empty, so %w", errNotCapture)
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case string(magic) == sectionMagic:
		return openPcapng(input)
	}
	return openPcap(input)
}

func openPcap(input io.Reader) (nextFrame, error) {
	reader, err := pcapgo.NewReader(input)
	if err != nil {
		return nil, errNotCapture
	}
	// Some captures hold frames longer than their header admits.
	reader.SetSnaplen(maxRecord)
	return func() (capturedFrame, error) {
		data, info, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) && info.CaptureLength > 0 {
			err = io.ErrUnexpectedEOF
		}
		return capturedFrame{data: data, length: info.Length, time: info.Timestamp, link: reader.LinkType()}, err
	}, nil
}

func openPcapng(input *bufio.Reader) (nextFrame, error) {
	reader, err := pcapgo.NewNgReader(&wholeBlocks{input: input}, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	if err != nil {
		return nil, fmt.Errorf("the pcapng header cannot be read: %w", err)
	}
	return func() (captured capturedFrame, err error) {
		// The library divides by an interface's timestamp resolution unchecked.
		defer func() {
			if recover() != nil {
				err = errors.New("a block has an impossible option")
			}
		}()
		data, info, err := reader.ReadPacketData()
		if err != nil {
			return captured, err
		}
		link, err := reader.Interface(info.InterfaceIndex)
		return capturedFrame{data: data, length: info.Length, time: info.Timestamp, link: link.LinkType, interfaceName: link.Name}, err
	}, nil
}

const sectionMagic = "\n\r\r\n"

// wholeBlocks passes on only those pcapng blocks whose lengths add up. The
// library allocates whatever a block claims, and takes a cut for the end.
type wholeBlocks struct {
	input *bufio.Reader
	order binary.ByteOrder
	block bytes.Buffer
}

func (w *wholeBlocks) Read(buffer []byte) (int, error) {
	if w.block.Len() == 0 {
		if err := w.readBlock(); err != nil {
			w.block.Reset()
			return 0, err
		}
	}
	return w.block.Read(buffer)
}

func (w *wholeBlocks) readBlock() error {
	const (
		smallestBlock                                = 12
		obsoletePacket, simplePacket, enhancedPacket = 2, 3, 6
		capturedLengthOffset, packetBlockOverhead    = 20, 32
	)
	head, err := w.input.Peek(smallestBlock)
	if errors.Is(err, io.EOF) && len(head) > 0 {
		return io.ErrUnexpectedEOF
	}
	if err != nil {
		return err
	}
	if string(head[:4]) == sectionMagic {
		w.order = binary.LittleEndian
		if string(head[8:]) == "\x1a\x2b\x3c\x4d" {
			w.order = binary.BigEndian
		}
	}
	kind, length := w.order.Uint32(head), w.order.Uint32(head[4:])
	if length < smallestBlock || length > maxRecord || kind == simplePacket && w.order.Uint32(head[8:]) > maxRecord {
		return errors.New("a block has an impossible length")
	}
	if _, err := io.CopyN(&w.block, w.input, int64(length)); errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}
	block := w.block.Bytes()
	switch {
	case w.order.Uint32(block[length-4:]) != length:
		return errors.New("the lengths at a block's two ends differ")
	case kind != obsoletePacket && kind != enhancedPacket:
	case length < packetBlockOverhead || w.order.Uint32(block[capturedLengthOffset:]) > length-packetBlockOverhead:
		return errors.New("a packet is longer than its block")
	}
	return nil
}
