package main

import (
	"cmp"
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/internal/operator/control"
)

// answerPatience is how long a command waits for a router that is stopped or stuck.
const answerPatience = 30 * time.Second

func addSocketFlag(command *cobra.Command) {
	command.PersistentFlags().String("socket", cmp.Or(os.Getenv("DRLBROUTER_SOCKET"), config.DefaultControlSocket),
		"`PATH` of the router's control socket; also $DRLBROUTER_SOCKET")
}

func socketOf(command *cobra.Command) string { return command.Flag("socket").Value.String() }

// withRouter makes the RunE of a command that asks a running router something.
func withRouter(run func(context.Context, *cobra.Command, *control.Client, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		ctx, cancel := context.WithTimeout(command.Context(), answerPatience)
		defer cancel()
		return run(ctx, command, control.NewClient(socketOf(command)), args)
	}
}

func addJSONFlag(command *cobra.Command) { command.PersistentFlags().Bool("json", false, "print JSON") }

func wantsJSON(command *cobra.Command) bool { return command.Flag("json").Value.String() == "true" }

func printJSON[T any](command *cobra.Command, value T) error {
	encoder := json.NewEncoder(command.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
