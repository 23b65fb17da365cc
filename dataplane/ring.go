package dataplane

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is a packet socket's receive ring. It is TPACKET_V2, which hands over
// each frame at once; V3 holds them until a block is full or a timer runs out.
type ring struct {
	memory   []byte
	slotSize int
	// next is the offset of the slot to read, and the lent slots before it are still the receiver's.
	next, lent int
	// large holds a frame that did not fit its slot.
	large []byte
	// fullLooks is how many more calls of hasBeenFull are to say so.
	fullLooks atomic.Int32
}

const (
	// slotOverhead has room for the kernel's headers, and Ethernet's with two tags.
	slotOverhead           = 128
	leastSlot, largestSlot = 2 << 10, 16 << 10
	// blockSize is a multiple of every slot and page size.
	blockSize    = 64 << 10
	largestFrame = 1<<16 + slotOverhead
)

func newRing(fd, mtu, size int) (*ring, error) {
	r := &ring{slotSize: min(max(1<<bits.Len(uint(mtu+slotOverhead-1)), leastSlot), largestSlot)}
	blocks := max(size/blockSize, 1)
	err := unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
		Block_size: blockSize, Block_nr: uint32(blocks), Frame_size: uint32(r.slotSize), Frame_nr: uint32(blocks * blockSize / r.slotSize),
	})
	if err != nil {
		return nil, fmt.Errorf("making a receive ring: %w", err)
	}
	if r.memory, err = unix.Mmap(fd, 0, blocks*blockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		removal := unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{})
		return nil, errors.Join(fmt.Errorf("mapping a receive ring: %w", err), removal)
	}
	return r, nil
}

// header takes an offset of up to one turn either way.
func (r *ring) header(offset int) *unix.Tpacket2Hdr {
	if offset < 0 {
		offset += len(r.memory)
	}
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&r.memory[offset]))
}

func (r *ring) isOurs(offset int) bool {
	return atomic.LoadUint32(&r.header(offset).Status)&unix.TP_STATUS_USER != 0
}

func (r *receiver) receiveFromRing(ring *ring, frames []Frame) (count int) {
	r.giveBack(ring)
	for count < len(frames) && ring.lent*ring.slotSize < len(ring.memory) {
		header := ring.header(ring.next)
		status := atomic.LoadUint32(&header.Status)
		if status&unix.TP_STATUS_USER == 0 {
			break
		}
		slot, start := ring.memory[ring.next:ring.next+ring.slotSize], int(header.Mac)
		if ring.next, ring.lent = ring.next+ring.slotSize, ring.lent+1; ring.next == len(ring.memory) {
			ring.next = 0
		}

		frame := &frames[count]
		end := start + int(header.Snaplen)
		*frame = Frame{Data: slot[start:end:end]}
		large := header.Snaplen != header.Len
		if large && (status&unix.TP_STATUS_COPY == 0 || !r.fetchLarge(ring, frame, int(header.Len))) {
			r.cut.Add(1)
			continue
		}
		r.format.interpret(frame, slot[start-offloadHeaderSize:start], status, header.Vlan_tci, header.Net-header.Mac)
		if count++; large {
			break // there is only the one buffer
		}
	}
	if count == 0 {
		r.idle(ring)
	}
	return count
}

func (r *receiver) giveBack(ring *ring) {
	offset := ring.next - ring.lent*ring.slotSize
	if r.segmentsErr != nil && ring.lent > 0 && ring.isOurs((offset-ring.slotSize)%len(ring.memory)) {
		ring.fullLooks.Store(2) // its drops may be read at the next look, or just after it
	}
	for ; ring.lent > 0; ring.lent, offset = ring.lent-1, offset+ring.slotSize {
		atomic.StoreUint32(&ring.header(offset).Status, unix.TP_STATUS_KERNEL)
	}
}

// hasBeenFull reports whether the ring is full, or has been since the last call.
func (r *ring) hasBeenFull() bool {
	for offset := 0; offset < len(r.memory); offset += r.slotSize {
		if !r.isOurs(offset) {
			return r.fullLooks.Load() > 0 && r.fullLooks.Add(-1) >= 0
		}
	}
	return true
}

// idle now and then clears the error that a link's going down leaves on the
// socket, which would otherwise end every poll at once.
func (r *receiver) idle(ring *ring) {
	r.giveBack(ring)
	if r.idleCalls++; r.idleCalls == 0 {
		_, _ = unix.GetsockoptInt(r.fd, unix.SOL_SOCKET, unix.SO_ERROR) // netlink tells of the link
	}
}

// fetchLarge reads the whole of a frame from the socket's ordinary queue.
func (r *receiver) fetchLarge(ring *ring, frame *Frame, length int) bool {
	if ring.large == nil {
		ring.large = make([]byte, largestFrame)
	}
	n, err := unix.Read(r.fd, ring.large)
	if errors.Is(err, unix.ENETDOWN) {
		n, err = unix.Read(r.fd, ring.large)
	}
	start := r.format.headerSize()
	if err != nil || n != start+length {
		return false
	}
	frame.Data = ring.large[start:n:n]
	return true
}
