package release

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/config"
)

// reader is run inside a release. It prints what the release makes of each file that it accepts.
const reader = `package main

import (
	"encoding/json"
	"os"

	"github.com/drlbrouter/drlbrouter/internal/config"
)

func main() {
	read := map[string]*config.Config{}
	for _, path := range os.Args[1:] {
		if cfg, err := config.Load(path); err == nil {
			read[path] = cfg
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(read); err != nil {
		panic(err)
	}
}
`

// A file must not only open: each setting, given or left to its default, must come out the same.
func TestConfigurationsMeanTheSame(t *testing.T) {
	eachRelease(t, func(t *testing.T, released, _ version) {
		must(t, os.MkdirAll(filepath.Join(released.dir, "reader"), 0o755))
		must(t, os.WriteFile(filepath.Join(released.dir, "reader", "main.go"), []byte(reader), 0o644))
		var accepted map[string]json.RawMessage
		output := run(t, released.dir, "go", append([]string{"run", "./reader"}, configurations(t, released)...)...)
		must(t, json.Unmarshal([]byte(output), &accepted))

		before, now := offer{}, offer{}
		for path, settings := range accepted {
			cfg, err := config.Load(path)
			if err != nil {
				t.Error(err)
				continue
			}
			text, err := json.Marshal(cfg)
			must(t, err)
			name := filepath.Base(path) + ": "
			walkJSON(t, settings, func(key, value string) { before.add(name+key, "=", value) })
			walkJSON(t, text, func(key, value string) { now.add(name+key, "=", value) })
		}
		expectKept(t, before, now, `minimal.toml: .Interfaces[0].Driver = "auto"`, `every-key.toml: .Interfaces[0].Driver = "tap"`)
	})
}

// configurations returns a version's TOML files, and one for each way to complete an example in its manual.
func configurations(t *testing.T, v version) (paths []string) {
	const lan = "\n[[interface]]\nname = \"lan9\"\n"
	example, dir := regexp.MustCompile("(?s)```toml\n(.*?)```"), t.TempDir()
	must(t, filepath.WalkDir(v.dir, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".toml") {
			paths = append(paths, path)
		}
		if err != nil || !strings.HasSuffix(path, ".md") {
			return err
		}
		page, err := os.ReadFile(path)
		for _, match := range example.FindAllStringSubmatch(string(page), -1) {
			for _, text := range []string{match[1], match[1] + lan, lan + match[1]} {
				paths = append(paths, filepath.Join(dir, fmt.Sprintf("%s-%d.toml", filepath.Base(path), len(paths))))
				must(t, os.WriteFile(paths[len(paths)-1], []byte(text), 0o644))
			}
		}
		return err
	}))
	return paths
}

// walkJSON visits each value that is neither an object nor a list.
func walkJSON(t *testing.T, text json.RawMessage, visit func(path, value string)) {
	t.Helper()
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		var object map[string]json.RawMessage
		var list []json.RawMessage
		switch {
		case json.Unmarshal(value, &object) == nil && object != nil:
			for key, inner := range object {
				walk(path+"."+key, inner)
			}
		case json.Unmarshal(value, &list) == nil && list != nil:
			for n, inner := range list {
				walk(fmt.Sprintf("%s[%d]", path, n), inner)
			}
		default:
			visit(path, string(value))
		}
	}
	if !json.Valid(text) {
		t.Fatalf("this is not JSON: %.200s", text)
	}
	walk("", text)
}
