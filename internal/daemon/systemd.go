package daemon

import (
	"fmt"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// notify does nothing outside systemd, and the router routes whether or not systemd hears it.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

func notifyReady() { notify(systemd.SdNotifyReady) }

func notifyStopping() { notify(systemd.SdNotifyStopping) }

// notifyReloading carries the time stamp that Type=notify-reload requires.
func notifyReloading() {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	notify(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", systemd.SdNotifyReloading, time.Duration(now.Nano()).Microseconds()))
}
