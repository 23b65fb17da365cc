package guest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRunGivesOutputAndStatusAndKeepsWritesInside(t *testing.T) {
	kernel := Need(t, "6.1")
	dir := t.TempDir()
	output, err := os.Create(filepath.Join(dir, "output"))
	if err != nil {
		t.Fatal(err)
	}
	defer output.Close()
	const script = `uname -r; echo "$WORDS" >written; cat written >&2; cat /sys/class/net/e1000e1-far/address; exit 3`
	err = kernel.Run(t.Context(), Command{Args: []string{"sh", "-c", script}, Dir: dir, Env: []string{"WORDS=it's so"}, Output: output})
	if err == nil || !strings.Contains(err.Error(), "exit status 3") {
		t.Errorf("the error is %v", err)
	}
	if _, err := output.WriteString("after\n"); err != nil {
		t.Fatal(err)
	}
	want := kernel.Release + "\nit's so\n" + nicMAC(3, 1) + "\nafter\n"
	if got, err := os.ReadFile(output.Name()); string(got) != want {
		t.Errorf("the output is %q (%v), not %q", got, err, want)
	}
	if _, err := os.Stat(filepath.Join(dir, "written")); err == nil {
		t.Error("the guest wrote to this machine")
	}
}

func TestCausesLeaveOutTheTestsThatPassed(t *testing.T) {
	const output = `=== RUN   TestA/good
    a_test.go:1: all is well
=== CONT  TestA/bad
    a_test.go:2: lost 3
=== NAME  TestA/good
    a_test.go:3: still well
--- FAIL: TestA (1.00s)
    --- PASS: TestA/good (1.00s)
    --- FAIL: TestA/bad (1.00s)
=== RUN   TestB
    b_test.go:4: needs tshark
--- SKIP: TestB (0.00s)
panic: test timed out
`
	const want = `--- FAIL: TestA (1.00s)
--- FAIL: TestA/bad (1.00s)
    a_test.go:2: lost 3
--- SKIP: TestB (0.00s)
    b_test.go:4: needs tshark
panic: test timed out`
	if got := causes(output); got != want {
		t.Errorf("got:\n%s", got)
	}
}
