package dataplane

import (
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// ring is a packet socket's receive ring. It is TPACKET_V2, which hands over
// each frame at once; V3 holds them until a block is full or a timer runs out.
type ring struct {
	fd       int
	memory   []byte
	slotSize int
	// next is the offset of the slot to read, and the lent slots before it are still the receiver's.
	next, lent int
	// described says that an offload header precedes each frame, and bare that
	// the link's own header, if it has one, is to be cut off.
	described, bare bool
	// large holds a frame that did not fit its slot.
	large     []byte
	idleCalls uint8
	truncated atomic.Uint64
}

const (
	// slotOverhead has room for the kernel's headers, and Ethernet's with two tags.
	slotOverhead           = 128
	leastSlot, largestSlot = 2 << 10, 16 << 10
	// blockSize is a multiple of every slot and page size.
	blockSize    = 64 << 10
	largestFrame = 1<<16 + slotOverhead
)

// newRing makes a socket that receives nothing yet. Only a raw one can be
// described, and only the other kind can send without knowing the link's header.
func newRing(link Link, described bool) (*ring, error) {
	kind := unix.SOCK_RAW
	if !link.Ethernet && !described {
		kind = unix.SOCK_DGRAM
	}
	fd, err := unix.Socket(unix.AF_PACKET, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("opening a packet socket needs CAP_NET_RAW: %w", err)
	} else if err != nil {
		return nil, fmt.Errorf("opening a packet socket: %w", err)
	}
	slotSize := 1 << bits.Len(uint(link.MTU+slotOverhead-1))
	return &ring{fd: fd, slotSize: min(max(slotSize, leastSlot), largestSlot), described: described, bare: !link.Ethernet}, nil
}

func (r *ring) start(link Link, size int, filter []bpf.Instruction) (err error) {
	options := [][2]int{{unix.PACKET_VERSION, unix.TPACKET_V2}, {unix.PACKET_COPY_THRESH, 1}}
	if r.described {
		options = append(options, [2]int{unix.PACKET_VNET_HDR, 1})
	}
	for _, option := range options {
		if err := unix.SetsockoptInt(r.fd, unix.SOL_PACKET, option[0], option[1]); err != nil {
			return fmt.Errorf("setting packet socket option %d: %w", option[0], err)
		}
	}
	_ = unix.SetsockoptInt(r.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1) // only saves the filter work
	growBuffer(r.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)
	if err := attachFilter(r.fd, filter); err != nil {
		return fmt.Errorf("attaching a socket filter: %w", err)
	}

	blocks := max(size/blockSize, 1)
	if err := unix.SetsockoptTpacketReq(r.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
		Block_size: blockSize, Block_nr: uint32(blocks), Frame_size: uint32(r.slotSize), Frame_nr: uint32(blocks * blockSize / r.slotSize),
	}); err != nil {
		return fmt.Errorf("making a receive ring: %w", err)
	}
	if r.memory, err = unix.Mmap(r.fd, 0, blocks*blockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("mapping a receive ring: %w", err)
	}
	if err := unix.Bind(r.fd, &unix.SockaddrLinklayer{Ifindex: link.Index, Protocol: networkOrder(unix.ETH_P_ALL)}); err != nil {
		return fmt.Errorf("binding a packet socket: %w", err)
	}
	return nil
}

func (r *ring) FD() int { return r.fd }

func (r *ring) header(offset int) *unix.Tpacket2Hdr {
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&r.memory[offset]))
}

func (r *ring) Receive(frames []Frame) (count int) {
	r.giveBack()
	for count < len(frames) && r.lent*r.slotSize < len(r.memory) {
		header := r.header(r.next)
		status := atomic.LoadUint32(&header.Status)
		if status&unix.TP_STATUS_USER == 0 {
			break
		}
		slot, start := r.memory[r.next:r.next+r.slotSize], int(header.Mac)
		if r.next, r.lent = r.next+r.slotSize, r.lent+1; r.next == len(r.memory) {
			r.next = 0
		}

		frame := &frames[count]
		end := start + int(header.Snaplen)
		*frame = Frame{Data: slot[start:end:end], Tagged: status&unix.TP_STATUS_VLAN_VALID != 0 && header.Vlan_tci&vlanIDMask != 0}
		large := header.Snaplen != header.Len
		if large && (status&unix.TP_STATUS_COPY == 0 || !r.fetchLarge(frame, int(header.Len))) {
			r.truncated.Add(1)
			continue
		}
		var cut uint16
		if r.bare {
			cut = uint16(min(int(header.Net-header.Mac), len(frame.Data)))
			frame.Data = frame.Data[cut:]
		}
		if r.described {
			frame.readOffload(slot[start-offloadHeaderSize:start], cut)
		} else if status&unix.TP_STATUS_CSUMNOTREADY != 0 {
			frame.Checksum = ChecksumUnknown
		}
		if count++; large {
			break // there is only the one buffer
		}
	}
	if count == 0 {
		r.idle()
	}
	return count
}

// A tag with VLAN 0 gives only a priority.
const vlanIDMask = 0x0fff

func (r *ring) giveBack() {
	offset := r.next - r.lent*r.slotSize
	for ; r.lent > 0; r.lent, offset = r.lent-1, offset+r.slotSize {
		at := offset
		if at < 0 {
			at += len(r.memory)
		}
		atomic.StoreUint32(&r.header(at).Status, unix.TP_STATUS_KERNEL)
	}
}

// idle now and then clears the error that a link's going down leaves on the
// socket, which would otherwise end every poll at once.
func (r *ring) idle() {
	r.giveBack()
	if r.idleCalls++; r.idleCalls == 0 {
		_, _ = unix.GetsockoptInt(r.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	}
}

// fetchLarge reads the whole of a frame from the socket's ordinary queue.
func (r *ring) fetchLarge(frame *Frame, length int) bool {
	if r.large == nil {
		r.large = make([]byte, largestFrame)
	}
	n, err := unix.Read(r.fd, r.large)
	if errors.Is(err, unix.ENETDOWN) {
		n, err = unix.Read(r.fd, r.large)
	}
	start := 0
	if r.described {
		start = offloadHeaderSize
	}
	if err != nil || n != start+length {
		return false
	}
	frame.Data = r.large[start:n:n]
	return true
}

// takeOverruns returns the frames lost since the last call.
func (r *ring) takeOverruns() uint64 {
	lost := r.truncated.Swap(0)
	if stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		lost += uint64(stats.Drops)
	}
	return lost
}

func (r *ring) close() (err error) {
	if r.memory != nil {
		err = unix.Munmap(r.memory)
	}
	return errors.Join(err, unix.Close(r.fd))
}
