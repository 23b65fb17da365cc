package dataplane

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// Tap is a TAP or TUN device. The kernel is at the link's other end: what the
// host sends there arrives here. The device may be moved to another network
// namespace while it is open.
type Tap struct {
	device tapDevice
	queues []Queue

	mu     sync.RWMutex
	closed bool
}

// OpenTAP creates an Ethernet device, or takes up a persistent one, and sets it up.
func OpenTAP(name string, queues int) (*Tap, error) { return openTap(name, unix.IFF_TAP, queues) }

// OpenTUN is OpenTAP for a device that carries bare IP packets.
func OpenTUN(name string, queues int) (*Tap, error) { return openTap(name, unix.IFF_TUN, queues) }

func openTap(name string, kind uint16, queues int) (*Tap, error) {
	t := &Tap{}
	if err := t.device.open(name, kind, max(queues, 1)); err != nil {
		return nil, errors.Join(err, t.device.close())
	}
	for _, fd := range t.device.fds {
		t.queues = append(t.queues, &tapQueue{fd: fd, headerLen: t.device.headerLen})
	}
	return t, nil
}

// Queues returns one queue only for a persistent device that was made without multi_queue.
func (t *Tap) Queues() []Queue { return t.queues }

// Send takes nothing while the device is down.
func (t *Tap) Send(frames []Frame) int { return t.Transmit(Data, frames).taken(frames) }

// Transmit treats both classes alike, since the device has no queue on this side.
func (t *Tap) Transmit(_ Class, frames []Frame) (lost Losses) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		lost.refuse(unix.EBADF, frames...)
		return lost
	}
	for n := range frames {
		_, err := unix.Writev(t.device.fds[0], [][]byte{noOffload[:t.device.headerLen], frames[n].Data})
		switch errno, _ := errors.AsType[unix.Errno](err); errno {
		case 0:
		case unix.EAGAIN, unix.ENOBUFS, unix.ENOMEM:
			lost.overflow(frames[n])
		case unix.EIO: // its word for a device that is down
			lost.refuse(unix.ENETDOWN, frames[n:]...)
			return lost
		default:
			lost.refuse(errno, frames[n])
		}
	}
	return lost
}

// Overruns stops counting once the device has left the namespace.
func (t *Tap) Overruns() uint64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if !t.closed {
		t.device.countDrops()
	}
	return t.device.dropped.Load()
}

// Exists reports whether the device is still there, in any namespace.
func (t *Tap) Exists() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return false
	}
	_, err := identify(t.device.fds[0])
	return err == nil
}

// Close removes a device that it created.
func (t *Tap) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	t.closed = true
	return t.device.close()
}

var noOffload [offloadHeaderSize]byte

type tapQueue struct {
	fd, headerLen int
	// arena holds a batch end to end, since few frames are of the largest size.
	arena []byte
}

func (q *tapQueue) FD() int { return q.fd }

func (q *tapQueue) Receive(frames []Frame) (count int) {
	if q.arena == nil {
		q.arena = make([]byte, 4*largestFrame)
	}
	for free := q.arena; count < len(frames) && len(free) >= largestFrame; count++ {
		length, err := unix.Read(q.fd, free)
		if err != nil || length < q.headerLen {
			break
		}
		frames[count] = Frame{Data: free[q.headerLen:length:length]}
		if q.headerLen != 0 {
			frames[count].readOffload(free[:offloadHeaderSize], 0)
		}
		free = free[length:]
	}
	return count
}
