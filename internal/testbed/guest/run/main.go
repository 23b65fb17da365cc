// Command run runs a command in a guest, by hand:
//
//	go run ./internal/testbed/guest/run 6.1 uname -r
//	go test -exec "go run $PWD/internal/testbed/guest/run 6.12" ./dataplane
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/drlbrouter/drlbrouter/internal/testbed/guest"
)

func main() {
	systemd := flag.Bool("systemd", false, "boot systemd")
	flag.Parse()
	if flag.NArg() < 2 {
		fmt.Fprintln(os.Stderr, "usage: run [-systemd] SERIES COMMAND [ARGUMENT...]")
		os.Exit(2)
	}
	command := guest.Command{Args: flag.Args()[1:], Systemd: *systemd, Output: os.Stdout}
	for _, variable := range os.Environ() {
		if strings.HasPrefix(variable, "DRLBROUTER_") {
			command.Env = append(command.Env, variable)
		}
	}
	// An interrupt must not leave the guest's files behind.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	kernel, err := guest.Find(flag.Arg(0))
	if err == nil {
		err = kernel.Run(ctx, command)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
