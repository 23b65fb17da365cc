package vpp

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"git.fd.io/govpp.git/api"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Clean removes from VPP all that a dead router left there, and returns the
// number of flows that had an entry. It changes nothing while a router drives
// that VPP. It must be able to make a socket beside the API socket.
func Clean(apiSocket string) (flows int, err error) {
	return clean(apiSocket, newSocket(apiSocket))
}

func clean(apiSocket string, t transport) (flows int, err error) {
	socket, err := filepath.Abs(filepath.Join(filepath.Dir(apiSocket), "drlbrouter-clean.sock"))
	if err != nil {
		return 0, err
	}
	c, err := dial(t)
	if err != nil {
		return 0, fmt.Errorf("VPP: %w", err)
	}
	defer c.close()
	// Only routers make this claim. It fails if one runs, and one that starts waits for it.
	lock := []claim{mirrorClaim}
	punt, err := openPuntSocket(c, socket, lock)
	if taken, ok := errors.AsType[rivalError](err); ok {
		return 0, fmt.Errorf("a router is running on this VPP, with the punt socket %s; it removes its entries when it is stopped", taken.holder)
	} else if err != nil {
		return 0, fmt.Errorf("VPP: %w", err)
	}
	defer punt.close()
	defer func() { err = errors.Join(err, punt.release(lock)) }()

	base, err := openBaseConfig(c)
	if err != nil {
		return 0, err
	}
	var removals []api.Message
	flows, err = base.adopt(c, func(flow plane.Flow, paths []path) {
		removals = base.appendChange(removals, base.keyOf(flow), nil, paths)
	})
	if err != nil {
		return 0, err
	}
	for batch := range slices.Chunk(removals, batchSize) {
		if err := c.do(batch...); err != nil {
			return 0, err
		}
	}
	return flows, base.remove(c)
}
