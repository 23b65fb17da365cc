// Package kernels runs the demo, and the tests of the drivers, of netlink and of
// each kind of link, on the kernels that users have.
package kernels

import (
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// series are Debian's kernels. The first is the oldest that is supported.
var series = []string{"6.1", "6.12"}

func eachKernel(t *testing.T, test func(t *testing.T, kernel guest.Kernel)) {
	t.Parallel()
	for _, name := range series {
		t.Run(name, func(t *testing.T) {
			kernel := guest.Need(t, name)
			lab.Need(t, "ip", "tc", "bridge", "ethtool", "wg")
			t.Parallel()
			test(t, kernel)
		})
	}
}

func suiteOnEachKernel(t *testing.T, suite guest.Suite) {
	eachKernel(t, func(t *testing.T, kernel guest.Kernel) { kernel.Test(t, suite) })
}

func TestKindsOfLink(t *testing.T) {
	suiteOnEachKernel(t, guest.Suite{Dir: "../field", Run: "^(TestLinkTable|TestManualHasEveryKindOfLink)$"})
}

func TestFieldCases(t *testing.T) {
	suiteOnEachKernel(t, guest.Suite{Dir: "../field", Run: "^Test(" + strings.Join([]string{
		"BurstArrivesWholeAndAtOnce", "ManyDatagramsInOneBuffer", "SegmentsAreDeliveredOrTheirLossIsNamed",
		"RefusedSendIsLoggedCountedAndShown", "SourceOnASiblingIPVLAN", "BondFailsOverBehindASnoopingSwitch",
	}, "|") + ")$"})
}

func TestDrivers(t *testing.T) { suiteOnEachKernel(t, guest.Suite{Dir: "../../dataplane"}) }

func TestRoutes(t *testing.T) { suiteOnEachKernel(t, guest.Suite{Dir: "../../internal/linux/host"}) }

func TestDemo(t *testing.T) {
	eachKernel(t, func(t *testing.T, kernel guest.Kernel) {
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
