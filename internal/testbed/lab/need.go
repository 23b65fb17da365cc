package lab

import (
	"os"
	"os/exec"
	"strings"
)

// Need skips a test unless all the programs are installed.
func Need(t T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		NeedOneOf(t, program)
	}
}

// NeedOneOf returns the path of the first of the programs that is installed, or skips the test.
func NeedOneOf(t T, programs ...string) string {
	t.Helper()
	for _, program := range programs {
		if path, err := exec.LookPath(program); err == nil {
			return path
		}
	}
	t.Skipf("needs %s", strings.Join(programs, " or "))
	return ""
}

// NeedRealRoot skips a test that a user namespace does not suffice for.
func NeedRealRoot(t T) {
	t.Helper()
	const everyUser = "4294967295"
	if users, _ := os.ReadFile("/proc/self/uid_map"); os.Geteuid() != 0 || !strings.Contains(string(users), everyUser) {
		t.Skipf("needs root outside a user namespace")
	}
}
