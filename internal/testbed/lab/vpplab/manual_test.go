package vpplab

import (
	"os"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

func TestManualShowsTheSetUpThatTheTestsUse(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/vpp.md")
	if err != nil {
		t.Fatal(err)
	}
	network := topology.New()
	router := network.Router("router")
	network.Link("lan0", router, network.Host("listener"))
	for _, want := range []string{
		strings.TrimSpace((&VPP{dir: "/run/vpp"}).startup()),
		strings.Join(new(VPP).InterfaceCommands(router.Interface("lan0")), "\n"),
	} {
		if !strings.Contains(string(manual), want) {
			t.Errorf("docs/vpp.md lacks\n%s", want)
		}
	}
}
