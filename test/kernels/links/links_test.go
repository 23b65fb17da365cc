// Package links runs the table of kinds of link in guests.
package links

import (
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/test/kernels"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestKindsOfLink(t *testing.T) {
	kernels.Run(t, guest.Suite{Dir: "../../field", Run: "^(TestLinkTable|TestManualHasEveryKindOfLink)$"})
}
