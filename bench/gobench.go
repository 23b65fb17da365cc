package main

import (
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
)

// figure names what a Go benchmark reports: its name without "Benchmark", and a unit.
type figure struct{ name, unit string }

var benchmarkLine = regexp.MustCompile(`(?m)^Benchmark(\S+?)(?:-\d+)?\s+\d+\s+(.*)$`)

// goBenchmark runs benchmarks that need the inside of one of the project's packages.
func goBenchmark(t lab.T, directory string, environment []string, flags ...string) map[figure]samples {
	args := append([]string{"test", "github.com/drlbrouter/drlbrouter/" + directory, "-run", "^$"}, flags...)
	command := exec.CommandContext(t.Context(), "go", args...)
	command.Env = append(os.Environ(), environment...)
	output, err := command.CombinedOutput()
	figures := map[figure]samples{}
	for _, line := range benchmarkLine.FindAllStringSubmatch(string(output), -1) {
		for fields := strings.Fields(line[2]); err == nil && len(fields) >= 2; fields = fields[2:] {
			var value float64
			value, err = strconv.ParseFloat(fields[0], 64)
			key := figure{line[1], fields[1]}
			figures[key] = append(figures[key], value)
		}
	}
	if err != nil || len(figures) == 0 {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
	return figures
}
