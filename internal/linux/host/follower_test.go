package host

import (
	"log/slog"
	"testing"

	"github.com/vishvananda/netlink/nl"
)

func TestInterruptedDumpIsRepeated(t *testing.T) {
	reads := 0
	f := &follower{log: slog.New(slog.DiscardHandler), reload: func() error {
		if reads++; reads < 3 {
			return nl.ErrDumpInterrupted
		}
		return nil
	}}
	if err := f.start(); err != nil {
		t.Fatal(err)
	}
	f.stop()
	if reads != 3 {
		t.Errorf("read %d times, want 3", reads)
	}
}
