// Package control is the router's control API: HTTP and JSON on a Unix socket,
// with a server and a client.
package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"
)

// socketMode admits only the owner and the group, since the API changes state.
const socketMode = 0o660

// Listen makes the control socket. It replaces one that a dead router left,
// and nothing else.
func Listen(path string) (net.Listener, error) {
	listener, err := listen(path)
	if errors.Is(err, syscall.EADDRINUSE) {
		if err = removeStale(path); err == nil {
			listener, err = listen(path)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket %s: %w; choose another path with control_socket or --socket", path, cause(err))
	}
	return listener, nil
}

func listen(path string) (net.Listener, error) {
	if path == "" || path[0] == '@' {
		return nil, errors.New("it must be a file, so that not everybody can open it")
	}
	// Linux gives the file the socket's own mode less the umask, so it is never open to others.
	restricted := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		failure := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), socketMode) })
		return errors.Join(failure, err)
	}}
	listener, err := restricted.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, socketMode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		_ = conn.Close()
		return errors.New("another router is listening on it")
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

// cause leaves out the operation and the path, which the message gives already.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}
