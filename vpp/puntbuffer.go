package vpp

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Linux charges a datagram to its sender's buffer until it is read. VPP fixes
// that buffer at 64 KiB, which holds some fifty full packets, and drops what
// does not fit. It punts up to 256 at a stroke, faster than any reader wakes.
// No setting changes that, so the buffer is enlarged from outside.

// puntBufferBytes, which Linux doubles, holds the Joins for 100,000 IPv4 flows.
const puntBufferBytes = 2 << 20

// vppProcess is the process behind an API socket.
type vppProcess struct{ pid int }

func findProcess(apiSocket string) (vppProcess, error) {
	conn, err := net.DialTimeout("unix", apiSocket, answerTimeout)
	if err != nil {
		return vppProcess{}, fmt.Errorf("cannot reach VPP's API socket %s: %w", apiSocket, bareCause(err))
	}
	defer conn.Close()
	var peer *unix.Ucred
	err = withDescriptor(conn.(*net.UnixConn), func(fd int) (err error) {
		peer, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		return err
	})
	if err != nil {
		return vppProcess{}, err
	}
	if peer.Pid == 0 {
		return vppProcess{}, errors.New("VPP runs in another PID namespace")
	}
	return vppProcess{int(peer.Pid)}, nil
}

func withDescriptor(conn *net.UnixConn, use func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// puntSocket finds the one datagram socket that VPP has given a path.
func (p vppProcess) puntSocket() (fd int, path string, err error) {
	proc := fmt.Sprint("/proc/", p.pid)
	listing, err := os.ReadFile(proc + "/net/unix")
	if err != nil {
		return 0, "", err
	}
	const kind, inode, name, datagram = 4, 6, 7, "0002"
	paths := map[string]string{}
	for line := range strings.Lines(string(listing)) {
		if fields := strings.Fields(line); len(fields) > name && fields[kind] == datagram && filepath.IsAbs(fields[name]) {
			paths["socket:["+fields[inode]+"]"] = fields[name]
		}
	}
	files, err := os.ReadDir(proc + "/fd")
	if err != nil {
		return 0, "", err
	}
	for _, file := range files {
		switch target, err := os.Readlink(filepath.Join(proc, "fd", file.Name())); {
		case errors.Is(err, os.ErrPermission): // any other error is of a file that was just closed
			return 0, "", err
		case paths[target] == "":
		case path != "": // as in a program that only passes the API on
			return 0, "", fmt.Errorf("process %d is not VPP: it has both %s and %s", p.pid, path, paths[target])
		default:
			if fd, err = strconv.Atoi(file.Name()); err != nil {
				return 0, "", err
			}
			path = paths[target]
		}
	}
	if path == "" {
		return 0, "", fmt.Errorf("VPP %w", errNoPuntSocket)
	}
	return fd, path, nil
}

// enlargeBuffer takes the right to trace VPP, and CAP_NET_ADMIN to pass net.core.wmem_max.
func (p vppProcess) enlargeBuffer(theirs int) error {
	process, err := unix.PidfdOpen(p.pid, 0)
	if err != nil {
		return os.NewSyscallError("pidfd_open", err)
	}
	defer func() { _ = unix.Close(process) }()
	fd, err := unix.PidfdGetfd(process, theirs, 0)
	if err != nil {
		return os.NewSyscallError("pidfd_getfd", err)
	}
	defer func() { _ = unix.Close(fd) }()
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, puntBufferBytes) == nil {
		return nil
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, puntBufferBytes); err != nil {
		return os.NewSyscallError("setsockopt", err)
	}
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
	if err == nil && size < 2*puntBufferBytes {
		return fmt.Errorf("net.core.wmem_max allows only %d of %d bytes", size/2, puntBufferBytes)
	}
	return os.NewSyscallError("getsockopt", err)
}

func enlargePuntBuffer(apiSocket string) error {
	process, err := findProcess(apiSocket)
	if err != nil {
		return err
	}
	fd, _, err := process.puntSocket()
	if err != nil {
		return err
	}
	return process.enlargeBuffer(fd)
}
