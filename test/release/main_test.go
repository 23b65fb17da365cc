// Package release builds each released commit from history, and fails if this
// tree breaks what users wrote against it. Most tests list what both versions
// offer, a line for each thing, and want every line of the release to be kept.
package release

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
)

// releases are the commits that users may have. Add each new one.
var releases = []string{"b9db6cd09527adab4defd274a24fecfc4a9b7dc6"}

// version is a source tree, and the router built from it.
type version struct{ dir, binary string }

var (
	scratch  string
	building sync.Mutex
	built    = map[string]version{}
)

type suite struct{ *testing.M }

func (s suite) Run() int {
	defer func() { _ = os.RemoveAll(scratch) }()
	return s.M.Run()
}

func TestMain(m *testing.M) { lab.Main(suite{m}) }

func eachRelease(t *testing.T, test func(t *testing.T, released, present version)) {
	if testing.Short() {
		t.Skip("builds the releases")
	}
	t.Parallel()
	for _, commit := range releases {
		t.Run(commit[:7], func(t *testing.T) {
			binary, err := lab.Binary()
			must(t, err)
			test(t, build(t, commit), version{"../..", binary})
		})
	}
}

func build(t *testing.T, commit string) version {
	lab.Need(t, "git", "tar")
	building.Lock()
	defer building.Unlock()
	if v, done := built[commit]; done {
		return v
	}
	if exec.Command("git", "-c", "safe.directory=*", "cat-file", "-e", commit).Run() != nil {
		t.Skipf("needs a git checkout whose history has %s", commit)
	}
	if scratch == "" {
		var err error
		scratch, err = os.MkdirTemp("", "drlbrouter-releases")
		must(t, err)
	}
	v := version{filepath.Join(scratch, commit), filepath.Join(scratch, commit, "drlbrouter")}
	must(t, os.MkdirAll(v.dir, 0o755))
	run(t, "../..", "git", "-c", "safe.directory=*", "archive", "--output", v.dir+".tar", commit)
	run(t, v.dir, "tar", "--no-same-owner", "-xf", v.dir+".tar")
	run(t, v.dir, "go", "build", "-o", v.binary, "./cmd/drlbrouter")
	built[commit] = v
	return v
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run returns a command's standard output.
func run(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	var complaints strings.Builder
	command := exec.CommandContext(t.Context(), name, args...)
	command.Dir, command.Stderr = dir, &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, &complaints)
	}
	return string(output)
}

// offer is the things that a version offers, a line for each.
type offer map[string]bool

func (o offer) add(words ...string) { o[strings.Join(words, " ")] = true }

// expectKept fails for what only the release offers. The landmarks are lines
// that the release is known to have, so that a list which came out short fails too.
func expectKept(t *testing.T, released, present offer, landmarks ...string) {
	t.Helper()
	for _, line := range landmarks {
		if !released[line] {
			t.Errorf("the release's list lacks %q, so it was not read rightly", line)
		}
	}
	lost := slices.DeleteFunc(slices.Sorted(maps.Keys(released)), func(line string) bool { return present[line] })
	if len(lost) > 0 {
		const shown = 20
		t.Errorf("%d of the release's %d are gone or changed:\n%s", len(lost), len(released), strings.Join(lost[:min(len(lost), shown)], "\n"))
	}
}
