// Package cases runs the demo, and the field cases that depend on the kernel, in guests.
package cases

import (
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/test/kernels"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestFieldCases(t *testing.T) {
	kernels.Run(t, guest.Suite{Dir: "../../field", Run: "^Test(" + strings.Join([]string{
		"BurstArrivesWholeAndAtOnce", "ManyDatagramsInOneBuffer", "SegmentsAreDeliveredOrTheirLossIsNamed",
		"RefusedSendIsLoggedCountedAndShown", "SourceOnASiblingIPVLAN", "BondFailsOverBehindASnoopingSwitch",
	}, "|") + ")$"})
}

func TestWatcher(t *testing.T) {
	kernels.Run(t, guest.Suite{Dir: "../../failover", Run: "^TestWatcherStandsInForASilentUplink$"})
}

func TestCover(t *testing.T) {
	kernels.Run(t, guest.Suite{Dir: "../../failover", Run: "^TestCoverLastsThroughTwoDeathsInTurn$"})
}

func TestBalancedList(t *testing.T) {
	kernels.Run(t, guest.Suite{Dir: "../../failover", Run: "^TestBalancedListNeedsNoOtherSetting$"})
}

func TestDemo(t *testing.T) {
	kernels.Each(t, func(t *testing.T, kernel guest.Kernel) {
		binary, err := lab.Binary()
		if err != nil {
			t.Fatal(err)
		}
		var output strings.Builder
		err = kernel.Run(t.Context(), guest.Command{Args: []string{binary, "demo"}, Output: &output})
		if text := output.String(); err != nil || !strings.Contains(text, "232.1.1.1") || strings.Contains(text, "cannot be used") {
			t.Errorf("%v:\n%s", err, text)
		}
	})
}
