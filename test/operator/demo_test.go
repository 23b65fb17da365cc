package operator

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// runDemo returns the output of the demo, which must leave no file and no process.
func runDemo(t *testing.T, user *syscall.Credential, wrapper ...string) string {
	t.Helper()
	if err := lab.Available(); err != nil {
		t.Skip(err)
	}
	directory, err := os.MkdirTemp("", "demo") // which, unlike t.TempDir, another user can reach
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(directory) })
	built, err := lab.Binary()
	must(t, err)
	program, err := os.ReadFile(built)
	must(t, err)
	binary := filepath.Join(directory, "drlbrouter")
	syscall.ForkLock.RLock() // a child that is forked meanwhile would keep the file busy
	err = os.WriteFile(binary, program, 0o755)
	syscall.ForkLock.RUnlock()
	must(t, err)
	must(t, os.Chmod(directory, 0o777))

	args := append(wrapper, binary, "demo")
	demo := exec.CommandContext(t.Context(), args[0], args[1:]...)
	demo.Env = []string{"TMPDIR=" + directory, "PATH=" + os.Getenv("PATH")}
	demo.Dir, demo.SysProcAttr = directory, &syscall.SysProcAttr{Credential: user}
	output, err := demo.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}

	if files, _ := os.ReadDir(directory); len(files) != 1 {
		t.Errorf("it leaves %v", files)
	}
	processes, _ := filepath.Glob("/proc/*/exe")
	for _, process := range processes {
		if path, _ := os.Readlink(process); path == binary {
			t.Errorf("it leaves %s", process)
		}
	}
	for _, pattern := range []string{
		`r1 carries [1-9]\d*, r2 carries [1-9]\d*, r3 carries [1-9]`, `r2 -> r[13] `,
		`r1 carries [1-9]\d*, r2 carries 0, r3 carries [1-9]`, `flows paused for at most [1-9]`, `In all, 0 datagrams were lost`,
	} {
		if !regexp.MustCompile(pattern).Match(output) {
			t.Errorf("no %s in:\n%s", pattern, output)
		}
	}
	return string(output)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestDemoRunsRealRouters(t *testing.T) {
	if output := runDemo(t, nil); !strings.Contains(output, "four real routers") {
		t.Error(output)
	}
}

func TestDemoNeedsNoRoot(t *testing.T) {
	lab.NeedRealRoot(t)
	const nobody = 65534
	if output := runDemo(t, &syscall.Credential{Uid: nobody, Gid: nobody}); !strings.Contains(output, "four real routers") {
		t.Error(output)
	}
}

func TestDemoStaysUpAndServesThePage(t *testing.T) {
	network := topology.New()
	host := network.Host("host")
	l := lab.New(t, network)
	binary, err := lab.Binary()
	l.Must(err)
	demo := l.Spawn(host, exec.Command(binary, "demo", "--http", httpAddress))
	demo.AwaitLog("The status page is at http://" + httpAddress)
	if _, state := request(l, host, http.MethodGet, "/status.json"); !strings.Contains(state, `"group":"232.1.1.1"`) {
		t.Errorf("it serves %s", state)
	}
	if demo.Signal(syscall.SIGINT); demo.Wait() != 0 {
		t.Errorf("Ctrl-C is a failure:\n%s", demo.Log())
	}
}

func TestDemoFallsBackToMemoryAndSaysSo(t *testing.T) {
	// The limits are those of the new user namespace alone.
	const refuse = `echo 0 >/proc/sys/user/max_net_namespaces && echo 0 >/proc/sys/user/max_user_namespaces && exec "$@"`
	output := runDemo(t, nil, lab.NeedOneOf(t, "unshare"), "--user", "--map-root-user", "sh", "-c", refuse, "sh")
	if !strings.Contains(output, "namespaces cannot be used here") || !strings.Contains(output, "in-memory ports") || !strings.Contains(output, "and 0 repeated") {
		t.Error(output)
	}
}
