package dataplane

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// offloadHeaderSize is that of struct virtio_net_hdr, by which packet sockets
// and TAPs tell what a frame's sender left to offload.
const offloadHeaderSize = 10

// readOffload takes such a header. It counts from the link's own header, of
// which Data lacks the given number of bytes.
func (f *Frame) readOffload(header []byte, lacking uint16) {
	const flags, segmentation, segmentSize, checksumStart, checksumOffset = 0, 1, 4, 6, 8
	if header[flags]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		f.Checksum = ChecksumPartial
		f.ChecksumStart = binary.NativeEndian.Uint16(header[checksumStart:]) - lacking
		f.ChecksumOffset = binary.NativeEndian.Uint16(header[checksumOffset:])
	}
	if header[segmentation] == unix.VIRTIO_NET_HDR_GSO_UDP_L4 {
		f.SegmentSize = binary.NativeEndian.Uint16(header[segmentSize:])
	}
}
