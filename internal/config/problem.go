package config

import (
	"fmt"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
)

// Problem is one mistake in a file. Line and Key are unset where none applies.
type Problem struct {
	Line    int
	Key     string
	Message string
}

// Error lists what is wrong with a file, in the order of its lines.
type Error struct {
	File     string
	Problems []Problem
}

func (e *Error) Error() string {
	const shown = 20
	var lines []string
	for _, problem := range e.Problems[:min(shown, len(e.Problems))] {
		line := e.File
		if problem.Line > 0 {
			line += fmt.Sprintf(":%d", problem.Line)
		}
		if problem.Key != "" {
			line += ": " + problem.Key
		}
		lines = append(lines, textfile.Printable(line+": "+problem.Message))
	}
	if more := len(e.Problems) - shown; more > 0 {
		lines = append(lines, fmt.Sprintf("%s: and %d more", e.File, more))
	}
	return strings.Join(lines, "\n")
}
