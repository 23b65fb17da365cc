package vpp

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

// Prepare does for a router without privilege what VPP has no setting for: it
// enlarges the buffer of VPP's punt socket, and opens that socket to whoever
// may use the API socket. It takes root, and lasts until VPP ends. It waits for
// a VPP that is starting until the context is done.
func Prepare(ctx context.Context, apiSocket string) error {
	process, err := findProcess(apiSocket)
	for errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED) {
		select {
		case <-ctx.Done():
			return err
		case <-time.After(reconnectInterval):
		}
		process, err = findProcess(apiSocket)
	}
	if err != nil {
		return err
	}
	fd, path, err := process.puntSocket()
	if err != nil {
		return fmt.Errorf("cannot find the punt socket: %w", err)
	}
	// The buffer comes first, since a router that waits starts as soon as it is let in.
	if err = process.enlargeBuffer(fd); err != nil {
		err = fmt.Errorf("cannot enlarge the buffer of %s: %w", path, err)
	}
	return errors.Join(err, copyAccess(apiSocket, path))
}

func copyAccess(from, to string) error {
	model, err := os.Stat(from)
	if err != nil {
		return err
	}
	if err := os.Chown(to, -1, int(model.Sys().(*syscall.Stat_t).Gid)); err != nil {
		return err
	}
	return os.Chmod(to, model.Mode().Perm())
}
