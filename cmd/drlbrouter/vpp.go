package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/vpp"
)

func newVPPCommand() *cobra.Command {
	var apiSocket string
	command := &cobra.Command{
		Use:     "vpp {prepare | clean}",
		Short:   "Prepare VPP for a router, or remove what a dead one left there",
		Example: "  sudo drlbrouter vpp prepare\n  sudo drlbrouter vpp clean",
		Args:    arguments(0, 0, "prepare or clean"),
		RunE:    func(*cobra.Command, []string) error { return usageErrorf("vpp needs prepare or clean") },
	}
	command.PersistentFlags().StringVar(&apiSocket, "api-socket", vpp.DefaultAPISocket, "`PATH` of VPP's binary API")
	command.AddCommand(newVPPPrepareCommand(&apiSocket), newVPPCleanCommand(&apiSocket))
	return command
}

func newVPPPrepareCommand(apiSocket *string) *cobra.Command {
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "prepare",
		Short: "Make VPP's punt socket fit for a router without privilege",
		Long: `Prepare enlarges the buffer of VPP's punt socket, so that a burst of Joins or
reports is not lost, and opens that socket to whoever may use VPP's API socket.
VPP has no setting for either. Run it as root each time that VPP starts. A
router that runs as root does not need it.`,
		Example:           "  sudo drlbrouter vpp prepare",
		Args:              arguments(0, 0, "none"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, _ []string) error {
			if timeout <= 0 {
				return usageErrorf("--timeout must be more than zero")
			}
			ctx, cancel := context.WithTimeout(command.Context(), timeout)
			defer cancel()
			go cancelWhenServiceEnds(ctx, cancel)
			if err := vpp.Prepare(ctx, *apiSocket); err != nil {
				return err
			}
			_, err := fmt.Fprintln(command.OutOrStdout(), "VPP's punt socket is ready.")
			return err
		},
	}
	command.Flags().DurationVar(&timeout, "timeout", time.Minute, "wait this long for VPP to start")
	return command
}

// cancelWhenServiceEnds keeps the wait for a VPP that died as it started from
// delaying its restart. systemd names that process to the commands of its unit.
func cancelWhenServiceEnds(ctx context.Context, cancel func()) {
	pid, err := strconv.Atoi(os.Getenv("MAINPID"))
	if err != nil {
		return
	}
	for ctx.Err() == nil && !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) {
		time.Sleep(250 * time.Millisecond)
	}
	cancel()
}

// It reads no configuration, since a mistake in that may be what keeps the router dead.
func newVPPCleanCommand(apiSocket *string) *cobra.Command {
	return &cobra.Command{
		Use:   "clean",
		Short: "Remove a dead router's entries and copies from VPP",
		Long: `VPP goes on forwarding for a router that has crashed. Once the other routers have
taken its flows, listeners get each packet twice. Clean removes all that the
router put into VPP, and nothing else. It refuses while a router is running
there. A router that is about to be restarted needs no cleaning: it takes its
entries over.`,
		Example:           "  sudo drlbrouter vpp clean",
		Args:              arguments(0, 0, "none"),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, _ []string) error {
			flows, err := vpp.Clean(*apiSocket)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(command.OutOrStdout(), "Nothing of a router is left in VPP (flows removed: %d).\n", flows)
			return err
		},
	}
}
