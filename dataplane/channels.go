package dataplane

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// receiveQueues asks a link how many receive queues it uses, as ethtool -l does. One that cannot say has one.
func receiveQueues(index int) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	var named unix.Ifreq
	named.SetUint32(uint32(index))
	if err := unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &named); err != nil {
		return 0, fmt.Errorf("finding the link: %w", err)
	}
	// channels is struct ethtool_channels, and request is struct ifreq.
	channels := &struct {
		command                 uint32
		_                       [4]uint32
		receive, _, _, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(channels)}
	copy(request.name[:], named.Name())
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 && !errors.Is(errno, unix.EOPNOTSUPP) {
		return 0, fmt.Errorf("asking for the link's queues: %w", errno)
	}
	return max(int(channels.receive+channels.combined), 1), nil
}
