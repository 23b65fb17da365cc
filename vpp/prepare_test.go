package vpp

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// This process plays VPP, so the test must not run beside others that have sockets.
func TestPrepareFindsOnlyThePuntSocket(t *testing.T) {
	v := newFakeVPP(t)
	apiSocket, puntSocket := filepath.Join(v.dir, "api.sock"), v.punt.LocalAddr().String()
	listener, err := net.Listen("unix", apiSocket)
	must(t, err)
	defer listener.Close()
	must(t, os.Chmod(apiSocket, 0o770))
	must(t, os.Chmod(puntSocket, 0o700))
	must(t, v.punt.SetWriteBuffer(64<<10))
	expect := func(mode os.FileMode) {
		t.Helper()
		if info, err := os.Stat(puntSocket); err != nil || info.Mode().Perm() != mode {
			t.Fatalf("the socket is %v, want the mode %v: %v", info, mode, err)
		}
	}

	other, err := net.ListenPacket("unixgram", filepath.Join(v.dir, "other.sock"))
	must(t, err)
	if err := Prepare(t.Context(), apiSocket); err == nil || !strings.Contains(err.Error(), "is not VPP") {
		t.Errorf("got %v", err)
	}
	expect(0o700)
	must(t, other.Close())

	// Without privilege the buffer may stay small, which must then be said.
	prepareErr := Prepare(t.Context(), apiSocket)
	expect(0o770)
	must(t, withDescriptor(v.punt, func(fd int) error {
		size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
		if enlarged := size == 2*puntBufferBytes; enlarged != (prepareErr == nil) {
			t.Errorf("the buffer has %d bytes, and Prepare returns %v", size, prepareErr)
		}
		return err
	}))
}
