package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/operator/control"
	"github.com/drlbrouter/drlbrouter/internal/operator/web"
	"github.com/drlbrouter/drlbrouter/internal/testbed/demo"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
)

func newDemoCommand() *cobra.Command {
	var inMemory bool
	var address string
	command := &cobra.Command{
		Use:   "demo",
		Short: "Watch three routers share a LAN and survive a failure",
		Long: `Demo builds RFC 8775's Figure 2 from network namespaces, sends numbered UDP
through real routers, kills one, prints what the listener saw, and cleans up.
It needs no root where user namespaces are allowed, and runs on in-memory ports
where they are not. It touches none of this machine's interfaces.`,
		Example: `  drlbrouter demo
  drlbrouter demo --http 127.0.0.1:9775`,
		Args: arguments(0, 0, "no arguments"),
		RunE: func(command *cobra.Command, _ []string) error {
			if inMemory {
				return demo.InMemory(command.OutOrStdout())
			}
			return runDemo(command, address)
		},
	}
	command.Flags().BoolVar(&inMemory, "memory", false, "use in-memory ports and simulated time")
	command.Flags().StringVar(&address, "http", "", "stay up afterwards, and serve one router's status page on `ADDRESS`")
	command.MarkFlagsMutuallyExclusive("memory", "http")
	return command
}

func runDemo(command *cobra.Command, address string) error {
	out := command.OutOrStdout()
	if err := lab.Enter(); err != nil {
		if address != "" {
			return fmt.Errorf("--http needs real routers: %w", err)
		}
		fmt.Fprintf(out, "Network namespaces cannot be used here: %v.\n", err)
		return demo.InMemory(out)
	}
	ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	options := demo.Options{Out: out, Log: command.ErrOrStderr()}
	if address != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
		if err != nil {
			return err
		}
		defer listener.Close()
		options.Stay = func(socket string) error { return serveDemo(ctx, command, listener, socket) }
	}
	return demo.InNamespaces(ctx, options)
}

func serveDemo(ctx context.Context, command *cobra.Command, listener net.Listener, socket string) error {
	server := web.Serve(listener, control.NewClient(socket), slog.New(slog.NewTextHandler(command.ErrOrStderr(), nil)))
	fmt.Fprintf(command.OutOrStdout(), "\nThe status page is at http://%s/\nTry: drlbrouter show gdr --socket %s\nPress Ctrl-C to end.\n", listener.Addr(), socket)
	<-ctx.Done()
	return server.Close()
}
