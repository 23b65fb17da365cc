// Package vpp_test runs the router on a real VPP, and judges by delivered packets.
package vpp_test

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab/vpplab"
)

func TestMain(m *testing.M) { lab.MainOfLongTests(m) }

// needVPP leaves the test to run alone, as one that boots a guest should.
func needVPP(t *testing.T) {
	t.Helper()
	if err := vpplab.Available(); err != nil {
		t.Skip(err)
	}
}

func skipWithoutVPP(t *testing.T) {
	t.Helper()
	needVPP(t)
	t.Parallel()
}

// vppCommand runs one of "drlbrouter vpp".
func vppCommand(l *lab.Lab, v *vpplab.VPP, name string) error {
	binary, err := lab.Binary()
	l.Must(err)
	if output, err := exec.Command(binary, "vpp", name, "--api-socket", v.APISocket).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}
