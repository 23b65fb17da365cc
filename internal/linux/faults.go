package linux

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/dataplane"
)

// faultMemory is how long a warning outlasts its last cause: longer than two Hellos' default interval.
const faultMemory = 65 * time.Second

// faults turns the errors that meet a link's packets into warnings.
type faults struct {
	// unsent is the last error in sending unicast, from any goroutine.
	unsent   atomic.Pointer[error]
	refusals uint64
	// recent has each warning's end.
	recent map[string]time.Time
}

func (f *faults) warnings() []string { return slices.Sorted(maps.Keys(f.recent)) }

// tend looks after the port, and reports whether the link's warnings have changed.
func (l *link) tend(now time.Time) (changed bool) {
	f := &l.faults
	warn := func(format string, args ...any) {
		warning := fmt.Sprintf(format, args...)
		if f.recent == nil {
			f.recent = map[string]time.Time{}
		}
		changed = changed || f.recent[warning].IsZero()
		f.recent[warning] = now.Add(faultMemory)
	}
	if port, ok := l.port.(dataplane.Tended); ok {
		unreadable, err := port.Tend()
		if l.drops.add(dropUnreadable, unreadable); errors.Is(err, dataplane.ErrSegmentsLost) {
			warn("%v (grant CAP_BPF and CAP_NET_ADMIN, use Linux 6.2 or later, or on the sender's link run: ethtool -K LINK tx-udp-segmentation off)", err)
		} else if err != nil {
			warn("a busy queue has no ring: %v", err)
		}
	}
	// A link that is down says so itself.
	if count, cause := l.plane.pipeline.Refusals(l.config.Port); count != f.refusals {
		if f.refusals = count; l.port != nil && cause != unix.ENETDOWN && cause != unix.ENXIO && cause != unix.EBADF {
			warn("the link refuses multicast: %v%s", cause, cureFor(l.kernel.Kind, cause))
		}
	}
	if err := f.unsent.Swap(nil); err != nil && l.waiting() == "" && !errors.Is(*err, unix.EAGAIN) {
		warn("unicast PIM or BFD cannot be sent: %v", *err)
	}
	before := len(f.recent)
	maps.DeleteFunc(f.recent, func(_ string, end time.Time) bool { return now.After(end) })
	return changed || len(f.recent) != before
}

// cureFor names the usual cause of a refusal.
func cureFor(kind string, cause unix.Errno) string {
	switch {
	case kind == "wireguard" && cause == unix.ENOKEY:
		return " (add 224.0.0.0/4 and ff00::/8 to one peer's allowed-ips)"
	case kind == "wireguard" && cause == unix.EDESTADDRREQ:
		return " (the peer has no endpoint yet)"
	case kind == "ipvlan" && cause == unix.ENOBUFS:
		return " (an ipvlan carries multicast only in mode l2)"
	case (kind == "gre" || kind == "ip6gre") && cause == unix.EINVAL:
		return " (a tunnel carries multicast only if it has a remote address)"
	}
	return ""
}
