package lab

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// sweptDir makes a temporary directory that goes even if this process is killed:
// a shell waits for the end of a pipe from us, and then removes it.
func sweptDir() (dir string, remove func(), err error) {
	if dir, err = os.MkdirTemp("", "drlbrouter-"); err != nil {
		return "", nil, err
	}
	sweeper := exec.Command("/bin/sh", "-c", `read -r _; rm -rf -- "$0"`, dir)
	sweeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := sweeper.StdinPipe()
	started := err == nil && sweeper.Start() == nil // a container may have no shell
	return dir, func() {
		os.RemoveAll(dir)
		if started {
			pipe.Close()
			_ = sweeper.Wait() // nothing was left for it to do
		}
	}, nil
}

var built struct {
	sync.Mutex
	path   string
	remove func()
}

// Binary returns the router, built from this tree once for each process.
func Binary() (string, error) {
	if path := os.Getenv("DRLBROUTER_LAB_BINARY"); path != "" {
		return path, nil
	}
	built.Lock()
	defer built.Unlock()
	if built.path != "" {
		return built.path, nil
	}
	dir, remove, err := sweptDir()
	if err != nil {
		return "", err
	}
	// Unlike `go build`, `go run` caches what it links; -exec copies that out.
	build := exec.Command("go", "run", "-exec", fmt.Sprintf("cp -t '%s'", dir), "github.com/drlbrouter/drlbrouter/cmd/drlbrouter")
	if output, err := build.CombinedOutput(); err != nil {
		remove()
		return "", fmt.Errorf("building the router: %w\n%s", err, output)
	}
	built.path, built.remove = filepath.Join(dir, "drlbrouter"), remove
	return built.path, listSources()
}

// RemoveBinary removes what Binary built, which otherwise goes just after this process.
func RemoveBinary() {
	built.Lock()
	defer built.Unlock()
	if built.path != "" {
		built.remove()
		built.path = ""
	}
}

// listSources reads the module's directories, which is how `go test` learns that
// a cached result depends on code that the test does not import.
func listSources() error {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return err
	}
	return filepath.WalkDir(filepath.Dir(strings.TrimSpace(string(module))), func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return nil
	})
}
