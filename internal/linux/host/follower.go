package host

import (
	"errors"
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// notificationBuffer holds a few milliseconds of a storm. An overrun costs less than a long wait.
	notificationBuffer = 512 << 10
	// largestNotification is ample: a route with 256 paths takes about 8 KiB.
	largestNotification = 64 << 10
	// restFactor keeps a storm of changes from taking more than a quarter of a core.
	restFactor = 3
	// maxRest bounds that pause, since one slow read may only mean a busy machine.
	maxRest = time.Second
	// firstReadAttempts bounds the interrupted dumps that a start will sit through.
	firstReadAttempts = 100
)

// follower keeps one part of the state in step with the kernel.
type follower struct {
	log    *slog.Logger
	groups []int
	// reload reads the whole state.
	reload func() error
	// rests spaces out the reloads, if they are work and not waiting.
	rests bool
	// apply takes one notification, or returns false if the state must be read again.
	apply func(syscall.NetlinkMessage) bool

	socket         *os.File
	raw            syscall.RawConn
	buffer         []byte
	stopping, done chan struct{}
}

// start subscribes before it reads, so that no change falls between the two.
func (f *follower) start() (err error) {
	if err = f.subscribe(); err != nil {
		return err
	}
	for range firstReadAttempts {
		if err = f.reload(); !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return err
	}
	f.buffer = make([]byte, largestNotification)
	f.stopping, f.done = make(chan struct{}), make(chan struct{})
	go f.run()
	return nil
}

func (f *follower) stop() {
	if f.socket != nil {
		_ = f.socket.Close()
	}
	if f.done != nil {
		close(f.stopping)
		<-f.done
	}
}

func (f *follower) subscribe() error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	// A small buffer only costs more reloads, so neither failure matters.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, notificationBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, notificationBuffer)
	}
	address := &unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range f.groups {
		address.Groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, address); err != nil {
		_ = unix.Close(fd)
		return err
	}
	f.socket = os.NewFile(uintptr(fd), "netlink")
	f.raw, err = f.socket.SyscallConn()
	return err
}

// restAfter returns the pause that follows so much work.
func restAfter(work time.Duration) time.Duration { return min(restFactor*work, maxRest) }

func (f *follower) run() {
	defer close(f.done)
	var rested time.Time
	for f.applyNotifications() {
		for current := false; !current; {
			select {
			case <-f.stopping:
				return
			case <-time.After(time.Until(rested)):
			}
			f.discardNotifications()
			began := time.Now()
			err := f.reload()
			var rest time.Duration
			if f.rests {
				rest = restAfter(time.Since(began))
			}
			if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
				f.log.Warn("cannot read the host's links or routes; trying again", "error", err)
				rest = maxRest
			}
			current, rested = err == nil, time.Now().Add(rest)
		}
	}
}

// applyNotifications returns true when a reload is due, and false once the socket is closed.
func (f *follower) applyNotifications() bool {
	for {
		var length int
		var err error
		if f.raw.Read(func(fd uintptr) bool {
			length, _, err = unix.Recvfrom(int(fd), f.buffer, unix.MSG_TRUNC)
			return !errors.Is(err, unix.EAGAIN)
		}) != nil {
			return false
		}
		// ENOBUFS is how the kernel says that notifications were lost.
		if err != nil || length > len(f.buffer) {
			return true
		}
		messages, err := syscall.ParseNetlinkMessage(f.buffer[:length])
		if err != nil {
			return true
		}
		for _, message := range messages {
			if !f.apply(message) {
				return true
			}
		}
	}
}

// discardNotifications empties the socket of what the coming reload covers.
// The kernel reports no further overrun until the socket has been empty.
func (f *follower) discardNotifications() {
	_ = f.raw.Control(func(fd uintptr) {
		for {
			if _, _, err := unix.Recvfrom(int(fd), f.buffer, 0); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
		}
	})
}
