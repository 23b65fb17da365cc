// Command bench measures real routers in network namespaces. It needs root, or user namespaces.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	if err := lab.Enter(); err != nil {
		return err
	}
	defer lab.RemoveBinary()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	root := throughputCommand()
	root.SilenceErrors, root.SilenceUsage, root.CompletionOptions.DisableDefaultCmd = true, true, true
	root.AddCommand(memoryCommand(), shapedCommand(), balanceCommand(), plotCommand(), vppCommand(), failoverCommand(), scaleCommand(), routesCommand())
	return root.ExecuteContext(ctx)
}
