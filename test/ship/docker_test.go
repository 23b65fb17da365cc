// Package ship tests what users install: the image, the recipes and the package.
package ship

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "4") // the tests mostly wait; the command line still overrides
	lab.MainOfLongTests(m)
}

const packaging = "../../packaging/"

func output(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	command.Stderr = &stderr
	text, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", command, err, text, &stderr)
	}
	return strings.TrimSpace(string(text))
}

// engine is a Docker daemon of the test's own, in namespaces of its own, so that
// the recipes run unchanged and none of their networks touches the machine's.
type engine struct {
	*testing.T
	lab  *lab.Lab
	host string
}

func startEngine(t *testing.T) *engine {
	lab.Need(t, "dockerd", "docker", "unshare")
	if exec.Command("docker", "compose", "version").Run() != nil {
		lab.Need(t, "docker-compose")
	}
	lab.NeedRealRoot(t)
	l := lab.New(t, topology.New())
	l.Patience = time.Minute
	e := &engine{T: t, lab: l, host: "unix://" + filepath.Join(l.Dir, "docker.sock")}
	const script = `mount -t tmpfs tmpfs /run && ip link set lo up && echo {} >/run/daemon.json &&
		exec dockerd --config-file /run/daemon.json --data-root /run/data --storage-driver vfs --bridge none --host "$0"`
	daemon := exec.Command("unshare", "--net", "--pid", "--mount-proc", "--kill-child", "sh", "-c", script, e.host)
	var log strings.Builder
	daemon.Stderr, daemon.SysProcAttr = &log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread
	l.Must(daemon.Start())
	t.Cleanup(func() {
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
		if t.Failed() {
			t.Logf("dockerd's log ends:\n%s", log.String()[max(log.Len()-2000, 0):])
		}
	})
	l.Wait("the Docker daemon", func() error { return e.command("docker", "version").Run() })
	return e
}

func (e *engine) command(name string, args ...string) *exec.Cmd {
	command := exec.Command(name, args...)
	command.Env = append(os.Environ(), "DOCKER_HOST="+e.host)
	return command
}

func (e *engine) docker(args ...string) string {
	e.Helper()
	return output(e.T, e.command("docker", args...))
}

// up starts a recipe with its one command, and returns the container of each service.
func (e *engine) up(recipe string) map[string]string {
	e.Cleanup(func() {
		if e.Failed() {
			logs, _ := e.command(packaging+"compose", recipe, "logs", "--tail=25").CombinedOutput()
			e.Logf("%s", logs)
		}
		output(e.T, e.command(packaging+"compose", recipe, "down", "--volumes", "--timeout=0"))
	})
	output(e.T, e.command(packaging+"compose", recipe, "up", "--detach"))
	containers := map[string]string{}
	for line := range strings.Lines(e.docker("ps", "--format", `{{.Label "com.docker.compose.service"}} {{.ID}}`)) {
		service, id, _ := strings.Cut(strings.TrimSpace(line), " ")
		containers[service] = id
	}
	return containers
}

// second is a line of the listener's log.
type second struct{ number, arriving, joined, datagrams, lost, duplicates int }

func (s second) whole() bool { return s.arriving == s.joined && s.lost == 0 }

// awaitWhole waits for two more seconds in which every flow arrives without
// loss, and returns all the seconds since the given one.
func (e *engine) awaitWhole(listener string, since int) (seconds []second) {
	e.Helper()
	start := -1
	e.lab.Wait("every flow to arrive", func() error {
		seconds = nil
		for line := range strings.Lines(e.docker("logs", listener)) {
			var s second
			_, err := fmt.Sscanf(line, "second %d: %d of %d flows, %d datagrams, %d lost, %d duplicates",
				&s.number, &s.arriving, &s.joined, &s.datagrams, &s.lost, &s.duplicates)
			e.lab.Must(err)
			seconds = append(seconds, s)
		}
		if start < 0 {
			start = len(seconds)
		}
		if last := len(seconds) - 1; last <= start || !seconds[last].whole() || !seconds[last-1].whole() {
			time.Sleep(500 * time.Millisecond)
			return fmt.Errorf("the listener saw %+v", seconds)
		}
		return nil
	})
	return seconds[since:]
}

func (e *engine) awaitCarrier(router string) {
	e.Helper()
	e.lab.Until("a router to carry a flow", func() bool {
		var routes []status.Route
		e.lab.Must(json.Unmarshal([]byte(e.docker("exec", router, "drlbrouter", "show", "routes", "--json")), &routes))
		return slices.ContainsFunc(routes, func(route status.Route) bool { return route.Copies > 0 })
	})
}

func TestComposeLabSurvivesAStoppedRouter(t *testing.T) {
	t.Parallel()
	e := startEngine(t)
	containers := e.up("lab")
	for _, router := range []string{"r1", "r2", "r3"} {
		e.awaitCarrier(containers[router])
	}
	settled := len(e.awaitWhole(containers["listener"], 0))

	e.docker("stop", containers["r3"])
	if seconds := e.awaitWhole(containers["listener"], settled); slices.ContainsFunc(seconds, func(s second) bool { return !s.whole() }) {
		t.Errorf("while the router stopped, the listener saw %+v", seconds)
	}
	if code := e.docker("inspect", "--format", "{{.State.ExitCode}}", containers["r3"]); code != "0" {
		t.Errorf("the router's exit status is %s", code)
	}
	e.docker("kill", containers["r2"])
	e.awaitWhole(containers["listener"], 0)
}

func TestRoutingBetweenTwoDockerNetworks(t *testing.T) {
	t.Parallel()
	e := startEngine(t)
	containers := e.up("two-networks")
	e.awaitWhole(containers["listener"], 0)
	e.lab.Until("the health check", func() bool {
		return e.docker("inspect", "--format", "{{.State.Health.Status}}", containers["router"]) == "healthy"
	})
}
