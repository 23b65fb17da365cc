package dataplane

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/unix"
)

// Memory is a port with no link behind it, for simulations, tests and benchmarks.
// It is cheap to make: its buffers grow with use, and it has no descriptor until asked.
type Memory struct {
	transmit func(data []byte)

	mu sync.Mutex
	// waiting[next:] are yet to be received. lent were, and their buffers are still the receiver's.
	waiting, lent []Frame
	next          int
	spare         [][]byte
	overruns      uint64
	closed        bool
	// event, if hasEvent, is readable while frames are waiting.
	event    int
	hasEvent bool
}

// memoryQueueLength bounds the frames that wait on a Memory.
const memoryQueueLength = 1 << 14

// NewMemory returns a port that passes what it sends to transmit, on the
// sender's goroutine. The bytes last only for that call. Nil discards them.
func NewMemory(transmit func(data []byte)) *Memory {
	return &Memory{transmit: transmit}
}

// Inject makes copies of frames arrive, from any goroutine, and returns how many found room.
func (m *Memory) Inject(frames ...Frame) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return 0
	}
	queued := len(m.waiting) - m.next
	taken := min(len(frames), memoryQueueLength-queued)
	m.overruns += uint64(len(frames) - taken)
	if m.next > queued {
		m.waiting, m.next = append(m.waiting[:0], m.waiting[m.next:]...), 0
	}
	for _, frame := range frames[:taken] {
		var buffer []byte
		if last := len(m.spare) - 1; last >= 0 {
			buffer, m.spare = m.spare[last], m.spare[:last]
		}
		frame.Data = append(buffer[:0], frame.Data...)
		m.waiting = append(m.waiting, frame)
	}
	if queued == 0 && taken > 0 {
		m.setEvent(true)
	}
	return taken
}

// Receive makes Memory its own Queue.
func (m *Memory) Receive(frames []Frame) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	for n := range m.lent {
		m.spare = append(m.spare, m.lent[n].Data)
	}
	count := copy(frames, m.waiting[m.next:])
	m.lent = append(m.lent[:0], frames[:count]...)
	if m.next += count; count > 0 && m.next == len(m.waiting) {
		m.setEvent(false)
	}
	return count
}

// FD returns -1, which poll ignores, if the process can open no more descriptors.
func (m *Memory) FD() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return -1
	}
	if !m.hasEvent {
		event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
		if err != nil {
			return -1
		}
		m.event, m.hasEvent = event, true
		m.setEvent(m.next < len(m.waiting))
	}
	return m.event
}

func (m *Memory) setEvent(readable bool) {
	if !m.hasEvent {
		return
	}
	// Either call can fail only because the event is already in that state.
	var value [8]byte
	if readable {
		binary.NativeEndian.PutUint64(value[:], 1)
		_, _ = unix.Write(m.event, value[:])
	} else {
		_, _ = unix.Read(m.event, value[:])
	}
}

// Queues returns the port itself.
func (m *Memory) Queues() []Queue { return []Queue{m} }

// Send calls transmit for each frame.
func (m *Memory) Send(frames []Frame) int {
	m.mu.Lock()
	closed := m.closed
	m.mu.Unlock()
	if closed {
		return 0
	}
	if m.transmit != nil {
		for n := range frames {
			m.transmit(frames[n].Data)
		}
	}
	return len(frames)
}

// Overruns counts the frames that Inject had no room for.
func (m *Memory) Overruns() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.overruns
}

// Close discards the frames that are waiting.
func (m *Memory) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed, m.waiting, m.next = true, nil, 0
	if !m.hasEvent {
		return nil
	}
	m.hasEvent = false
	return unix.Close(m.event)
}
