package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
	"github.com/drlbrouter/drlbrouter/internal/config"
)

func newCheckCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE",
		Short: "Validate a configuration",
		Long: `Check reports each mistake in a configuration with its line and key. It needs
no privilege and does not look at this machine's interfaces.`,
		Example:           "  drlbrouter check /etc/drlbrouter/drlbrouter.toml && drlbrouter reload",
		Args:              arguments(1, 1, "a configuration file"),
		ValidArgsFunction: completeTOML,
		RunE: func(command *cobra.Command, args []string) error {
			cfg, err := config.Check(args[0])
			if err != nil {
				return err
			}
			var names []string
			for _, link := range cfg.Interfaces {
				names = append(names, link.Name)
			}
			_, err = fmt.Fprintf(command.OutOrStdout(), "%s is valid (interfaces: %s)\n", textfile.Printable(args[0]), strings.Join(names, ", "))
			return err
		},
	}
}
