// Command drlbrouter is a PIM-SM multicast router that shares a LAN's flows
// with its neighbours by RFC 8775.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
)

// The exit statuses.
const (
	exitSuccess = 0
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	os.Exit(execute(os.Args[1:], os.Stdout, os.Stderr))
}

// usageError is a mistake on the command line that a command finds for itself.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// execute runs one command line and returns its exit status.
func execute(args []string, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	// Whatever cobra refuses before a command starts is wrong usage.
	started := false
	onStart(root, func() { started = true })

	command, err := root.ExecuteC()
	if err == nil {
		return exitSuccess
	}
	_, _ = fmt.Fprintln(stderr, "drlbrouter:", textfile.PrintableLines(err.Error()))
	if started && !errors.As(err, new(usageError)) {
		return exitFailure
	}
	_, _ = fmt.Fprintf(stderr, "See '%s --help'.\n", command.CommandPath())
	return exitUsage
}

func onStart(command *cobra.Command, notify func()) {
	if run := command.RunE; run != nil {
		command.RunE = func(command *cobra.Command, args []string) error {
			notify()
			return run(command, args)
		}
	}
	for _, child := range command.Commands() {
		onStart(child, notify)
	}
}
