package dataplane

import (
	"bytes"
	"errors"
	"net"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// enterTapNamespace gives the test's thread a namespace that ends with it.
func enterTapNamespace(t *testing.T) {
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Skipf("needs a network namespace: %v", err)
	}
	if err := unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK); err != nil {
		t.Skipf("needs /dev/net/tun: %v", err)
	}
}

func tapValue[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func TestTapReadsManyDatagramsAtOnce(t *testing.T) {
	for name, open := range map[string]func(string, int) (*Tap, error){"tap": OpenTAP, "tun": OpenTUN} {
		t.Run(name, func(t *testing.T) {
			enterTapNamespace(t)
			port := tapValue(open("t0", 2))(t)
			defer port.Close()
			if len(port.Queues()) != 2 {
				t.Fatalf("%d queues, want 2", len(port.Queues()))
			}
			if err := netlink.AddrAdd(port.device.link, tapValue(netlink.ParseAddr("192.0.2.1/24"))(t)); err != nil {
				t.Fatal(err)
			}
			conn := tapValue(net.DialUDP("udp4", &net.UDPAddr{IP: net.IP{192, 0, 2, 1}}, &net.UDPAddr{IP: net.IP{239, 1, 1, 1}, Port: 5001}))(t)
			defer conn.Close()
			_ = tapValue(conn.SyscallConn())(t).Control(func(fd uintptr) {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 1000)
			})
			payload := bytes.Repeat([]byte("data"), 10000)
			tapValue(conn.Write(payload))(t)

			segmentSize := uint16(1000)
			if !describesSegments() { // the kernel has taken them apart
				payload, segmentSize = payload[:1000], 0
			}
			frames := make([]Frame, BatchSize)
			for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
				for _, queue := range port.Queues() {
					batch := frames[:queue.Receive(frames)]
					i := slices.IndexFunc(batch, func(f Frame) bool { return bytes.HasSuffix(f.Data, payload) })
					if i < 0 {
						continue
					}
					f := batch[i]
					if f.SegmentSize != segmentSize || f.Checksum != ChecksumPartial || f.ChecksumOffset != 6 || len(f.Data[f.ChecksumStart:]) != 8+len(payload) {
						t.Errorf("segments of %d, checksum state %d at %d+%d", f.SegmentSize, f.Checksum, f.ChecksumStart, f.ChecksumOffset)
					}
					batch = []Frame{{Data: f.Data[:100]}}
					sent := 0
					if n := testing.AllocsPerRun(9, func() { sent += port.Send(batch); queue.Receive(frames[1:1]) }); n != 0 || sent != 10 {
						t.Errorf("sent %d of 10, with %v allocations each", sent, n)
					}
					return
				}
			}
			t.Fatal("the datagrams did not arrive in one frame")
		})
	}
}

func TestTapLeavesDevicesAsFound(t *testing.T) {
	enterTapNamespace(t)
	for queues, flags := range map[int]netlink.TuntapFlag{1: netlink.TUNTAP_NO_PI, 2: netlink.TUNTAP_MULTI_QUEUE_DEFAULTS} {
		device := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "t0"}, Mode: netlink.TUNTAP_MODE_TAP, Flags: flags}
		if err := netlink.LinkAdd(device); err != nil {
			t.Fatal(err)
		}
		if _, err := OpenTUN("t0", 1); err == nil {
			t.Error("a TAP was opened as a TUN")
		}
		port := tapValue(OpenTAP("t0", 2))(t)
		if len(port.Queues()) != queues || port.Send([]Frame{{Data: make([]byte, 60)}}) != 1 {
			t.Errorf("%d queues, want %d that can send", len(port.Queues()), queues)
		}
		port.Close()
		if tapValue(netlink.LinkByName("t0"))(t).Attrs().Flags&net.FlagUp != 0 {
			t.Error("the device was left up")
		}
		port = tapValue(OpenTAP("t0", 1))(t)
		if existed := port.Exists(); netlink.LinkDel(device) != nil || !existed || port.Exists() {
			t.Error("Exists did not follow the device's deletion")
		}
		port.Close()
	}
	tapValue(OpenTAP("t1", 1))(t).Close()
	if _, err := netlink.LinkByName("t1"); err == nil {
		t.Error("a device that the port created has outlived it")
	}
}

func TestTapLeavesAloneALinkThatTookItsIndex(t *testing.T) {
	enterTapNamespace(t)
	port := tapValue(OpenTAP("t0", 1))(t)
	other := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "other", Index: port.device.link.Attrs().Index, Flags: net.FlagUp}}
	if err := errors.Join(netlink.LinkDel(port.device.link), netlink.LinkAdd(other), port.Close()); err != nil {
		t.Fatal(err)
	}
	if tapValue(netlink.LinkByName("other"))(t).Attrs().Flags&net.FlagUp == 0 {
		t.Error("the other link was set down")
	}
}
