package linux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/plane"
)

// option is a socket option with an integer value.
type option struct{ level, name, value int }

// socket is a kernel socket that never makes a sender wait.
type socket struct {
	file    *os.File
	raw     syscall.RawConn
	readers sync.WaitGroup
	// sendsHeaders is true if the data has its own IP header.
	sendsHeaders bool
}

var domains = [2]int{plane.IPv4: unix.AF_INET, plane.IPv6: unix.AF_INET6}

var countOverruns = option{unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1}

// arrivalOptions make the kernel tell how each packet arrived.
var arrivalOptions = [2][]option{
	plane.IPv4: {{unix.SOL_IP, unix.IP_PKTINFO, 1}, {unix.SOL_IP, unix.IP_RECVTTL, 1}, {unix.SOL_IP, unix.IP_RECVTOS, 1}, countOverruns},
	plane.IPv6: {
		{unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1}, {unix.SOL_IPV6, unix.IPV6_RECVHOPLIMIT, 1},
		{unix.SOL_IPV6, unix.IPV6_RECVTCLASS, 1}, countOverruns,
	},
}

func openSocket(family plane.Family, kind, protocol int, options ...option) (*socket, error) {
	fd, err := unix.Socket(domains[family], kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			_ = unix.Close(fd)
			return nil, fmt.Errorf("socket option %d/%d: %w", o.level, o.name, err)
		}
	}
	s := &socket{file: os.NewFile(uintptr(fd), "socket"), sendsHeaders: protocol == unix.IPPROTO_RAW}
	if s.raw, err = s.file.SyscallConn(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// close returns once the last packet has been delivered. A nil socket is closed already.
func (s *socket) close() {
	if s != nil {
		_ = s.file.Close()
		s.readers.Wait()
	}
}

func (s *socket) control(call func(fd int) error) (err error) {
	if closed := s.raw.Control(func(fd uintptr) { err = call(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// enlarge asks for room for a burst. In a user namespace the system's maximum applies.
func (s *socket) enlarge() {
	const size = 2 << 20
	_ = s.control(func(fd int) error {
		for _, names := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
			if unix.SetsockoptInt(fd, unix.SOL_SOCKET, names[0], size) != nil {
				_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, names[1], size)
			}
		}
		return nil
	})
}

// send transmits data with the packet's addresses, TTL and traffic class.
// With index 0 the kernel chooses the link.
func (s *socket) send(data []byte, p plane.Packet, index int) error {
	var to unix.Sockaddr
	var control []byte
	source := p.Source.As16()
	if p.Destination.Is4() {
		to = &unix.SockaddrInet4{Addr: p.Destination.As4()}
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(index), Spec_dst: [4]byte(source[12:])})
		if !s.sendsHeaders { // it would also replace the socket's priority
			control = appendControl(control, option{unix.SOL_IP, unix.IP_TOS, int(p.TrafficClass)})
		}
		control = appendControl(control, option{unix.SOL_IP, unix.IP_TTL, int(p.TTL)})
	} else {
		to = &unix.SockaddrInet6{Addr: p.Destination.As16(), ZoneId: uint32(index)}
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(index), Addr: source})
		control = appendControl(control, option{unix.SOL_IPV6, unix.IPV6_TCLASS, int(p.TrafficClass)})
		control = appendControl(control, option{unix.SOL_IPV6, unix.IPV6_HOPLIMIT, int(p.TTL)})
	}
	return s.control(func(fd int) error { return unix.Sendmsg(fd, data, control, to, 0) })
}

func appendControl(control []byte, o option) []byte {
	const size = 4
	header := unix.Cmsghdr{Level: int32(o.level), Type: int32(o.name)}
	header.SetLen(unix.CmsgLen(size))
	message := make([]byte, unix.CmsgSpace(size))
	*(*unix.Cmsghdr)(unsafe.Pointer(&message[0])) = header
	binary.NativeEndian.PutUint32(message[unix.CmsgLen(0):], uint32(o.value))
	return append(control, message...)
}

// receive calls deliver, on a goroutine of its own, with each packet of up to
// size bytes and the index of its link. The payload lasts for that call.
func (s *socket) receive(size int, lost *drops, deliver func(p plane.Packet, index int)) {
	s.readers.Go(func() {
		const controlSize = 160
		var overruns uint32
		data, control := make([]byte, size), make([]byte, controlSize)
		for {
			var length, controlLength int
			var from unix.Sockaddr
			var err error
			if s.raw.Read(func(fd uintptr) bool {
				length, controlLength, _, from, err = unix.Recvmsg(int(fd), data, control, 0)
				return !errors.Is(err, unix.EAGAIN)
			}) != nil {
				return
			}
			if err == nil {
				p, index, total := arrival(from, control[:controlLength])
				if total != overruns {
					lost.add(dropUnicastOverrun, uint64(total-overruns))
					overruns = total
				}
				p.Payload = data[:length]
				deliver(p, index)
			}
		}
	})
}

// arrival also returns how many packets the socket has had no room for, so far.
func arrival(from unix.Sockaddr, control []byte) (p plane.Packet, index int, overruns uint32) {
	switch from := from.(type) {
	case *unix.SockaddrInet4:
		p.Source, p.SourcePort = netip.AddrFrom4(from.Addr), uint16(from.Port)
	case *unix.SockaddrInet6:
		p.Source, p.SourcePort = netip.AddrFrom16(from.Addr), uint16(from.Port)
	}
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		switch [2]int32{m.Header.Level, m.Header.Type} {
		case [2]int32{unix.SOL_IP, unix.IP_PKTINFO}:
			index, p.Destination = int(binary.NativeEndian.Uint32(m.Data)), netip.AddrFrom4([4]byte(m.Data[8:]))
		case [2]int32{unix.SOL_IPV6, unix.IPV6_PKTINFO}:
			index, p.Destination = int(binary.NativeEndian.Uint32(m.Data[16:])), netip.AddrFrom16([16]byte(m.Data))
		case [2]int32{unix.SOL_IP, unix.IP_TTL}, [2]int32{unix.SOL_IPV6, unix.IPV6_HOPLIMIT}:
			p.TTL = uint8(binary.NativeEndian.Uint32(m.Data))
		case [2]int32{unix.SOL_SOCKET, unix.SO_RXQ_OVFL}:
			overruns = binary.NativeEndian.Uint32(m.Data)
		case [2]int32{unix.SOL_IP, unix.IP_TOS}:
			p.TrafficClass = m.Data[0]
		case [2]int32{unix.SOL_IPV6, unix.IPV6_TCLASS}:
			p.TrafficClass = uint8(binary.NativeEndian.Uint32(m.Data))
		}
	}
	return p, index, overruns
}
