package dataplane_test

import (
	"bytes"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/dataplane"
)

func readable(q dataplane.Queue, milliseconds int) bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(q.FD()), Events: unix.POLLIN}}, milliseconds)
	return n > 0
}

func TestMemoryKeepsOrderAndLentBytes(t *testing.T) {
	var sent []byte
	m := dataplane.NewMemory(func(data []byte) { sent = append(sent, data...) })
	defer m.Close()
	buffer, frames, want := []byte{0}, make([]dataplane.Frame, 2), []byte(nil)
	inject := func() {
		m.Inject(dataplane.Frame{Data: buffer, Tagged: true})
		want, buffer[0] = append(want, buffer[0]), buffer[0]+1
	}
	for inject(); readable(m, 0); {
		count := m.Receive(frames)
		for n := 0; n < 3 && len(want) < 200; n++ {
			inject()
		}
		if !frames[0].Tagged || m.Send(frames[:count]) != count {
			t.Fatalf("got %+v", frames[:count])
		}
	}
	if !bytes.Equal(sent, want) || len(sent) != 200 {
		t.Errorf("sent %v", sent)
	}
}

func TestMemoryIsBoundedAndReusesBuffers(t *testing.T) {
	m := dataplane.NewMemory(nil)
	frames := make([]dataplane.Frame, 20_000)
	for n := range frames {
		frames[n].Data = []byte("frame")
	}
	if taken := m.Inject(frames...); taken == len(frames) || m.Overruns() != uint64(len(frames)-taken) {
		t.Errorf("took %d and lost %d", taken, m.Overruns())
	}
	received := make([]dataplane.Frame, len(frames))
	m.Receive(received)
	if allocations := testing.AllocsPerRun(100, func() {
		m.Send(received[:m.Receive(received)])
		m.Inject(frames[:100]...)
	}); allocations != 0 {
		t.Errorf("%v allocations a batch", allocations)
	}
	if err := m.Close(); err != nil || m.Inject(frames[0]) != 0 || m.Send(frames) != 0 || m.Receive(received) != 0 {
		t.Errorf("a closed port still moves frames: %v", err)
	}
}
