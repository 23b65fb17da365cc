package dataplane

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// tapDevice is the descriptors of a TAP or TUN, and what was changed on it.
type tapDevice struct {
	fds       []int
	headerLen int
	// link is the device as it was found.
	link    netlink.Link
	dropped atomic.Uint64
}

func (d *tapDevice) open(name string, kind uint16, queues int) error {
	config := water.Config{DeviceType: water.TUN}
	if kind == unix.IFF_TAP {
		config.DeviceType = water.TAP
	}
	config.Name, config.MultiQueue = name, true

	// water cannot ask for offload headers, but queues inherit them from the first.
	first, err := claimTap(name, kind|unix.IFF_MULTI_QUEUE|unix.IFF_VNET_HDR)
	if errors.Is(err, unix.EINVAL) {
		// It may be a persistent device with one queue. Trying that here first
		// spares a descriptor, which water leaks when it fails.
		if first, err = claimTap(name, kind); errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("a link of another kind is named %s", name)
		}
		config.MultiQueue, queues = false, 1
	}
	if err != nil {
		return err
	}
	config.Persist = hasFlag(first, unix.IFF_PERSIST)
	if config.MultiQueue {
		defer unix.Close(first)
	} else {
		_ = unix.Close(first)
	}
	for range queues {
		if err := d.addQueue(config); err != nil {
			return err
		}
	}
	if hasFlag(d.fds[0], unix.IFF_VNET_HDR) {
		d.headerLen = offloadHeaderSize
		if err := unix.IoctlSetPointerInt(d.fds[0], unix.TUNSETVNETHDRSZ, offloadHeaderSize); err != nil {
			return err
		}
		// One read then brings all the datagrams of a UDP_SEGMENT send. Before Linux 6.2
		// the kernel takes them apart, but refuses the send unless checksums are offloaded.
		err := unix.IoctlSetInt(d.fds[0], unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_USO4|unix.TUN_F_USO6)
		if errors.Is(err, unix.EINVAL) {
			err = unix.IoctlSetInt(d.fds[0], unix.TUNSETOFFLOAD, unix.TUN_F_CSUM)
		}
		if err != nil {
			return fmt.Errorf("setting its offloads: %w", err)
		}
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	d.link = link
	return netlink.LinkSetUp(link)
}

func claimTap(name string, flags uint16) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return -1, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, &os.PathError{Op: "open", Path: "/dev/net/tun", Err: err}
	}
	request.SetUint16(flags | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// addQueue keeps a copy of the descriptor, since Go's poller would wake for each frame on water's own.
func (d *tapDevice) addQueue(config water.Config) error {
	queue, err := water.New(config)
	if err != nil {
		return err
	}
	defer queue.Close()
	file, ok := queue.ReadWriteCloser.(*os.File)
	if !ok {
		return errors.ErrUnsupported
	}
	fd, err := unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	d.fds = append(d.fds, fd)
	return unix.SetNonblock(fd, true)
}

// identify returns a queue's device's name and flags, and fails once that is deleted.
func identify(fd int) (*unix.Ifreq, error) {
	var request unix.Ifreq
	return &request, unix.IoctlIfreq(fd, unix.TUNGETIFF, &request)
}

func hasFlag(fd int, flag uint16) bool {
	device, err := identify(fd)
	return err == nil && device.Uint16()&flag != 0
}

// present returns the device as it is now, or nil if it is not in this namespace,
// where another link may have taken its name or its index.
func (d *tapDevice) present() netlink.Link {
	device, err := identify(d.fds[0])
	if err != nil {
		return nil
	}
	link, err := netlink.LinkByIndex(d.link.Attrs().Index)
	if err != nil || link.Attrs().Name != device.Name() {
		return nil
	}
	return link
}

// countDrops brings dropped up to date.
func (d *tapDevice) countDrops() {
	before := d.link.Attrs().Statistics
	if link := d.present(); link != nil && link.Attrs().Statistics != nil && before != nil {
		d.dropped.Store(link.Attrs().Statistics.TxDropped - before.TxDropped)
	}
}

// close leaves a persistent device as it was found.
func (d *tapDevice) close() (err error) {
	if d.link != nil && d.link.Attrs().RawFlags&unix.IFF_UP == 0 && d.present() != nil {
		err = netlink.LinkSetDown(d.link)
	}
	if d.headerLen != 0 && hasFlag(d.fds[0], unix.IFF_PERSIST) {
		err = errors.Join(err, unix.IoctlSetInt(d.fds[0], unix.TUNSETOFFLOAD, 0))
	}
	for _, fd := range d.fds {
		err = errors.Join(err, unix.Close(fd))
	}
	return err
}
