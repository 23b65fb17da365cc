package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/internal/operator/plan"
)

type planFlags struct {
	plan.Options
	csv      string
	eachFlow bool
}

func newPlanCommand() *cobra.Command {
	var flags planFlags
	command := &cobra.Command{
		Use:   "plan --candidates ROUTERS (--groups RANGES [--sources RANGES] | --csv FILE)",
		Short: "Work out who would own which flows, and what each failure would move",
		Long: `Plan hashes flows as the routers do, with none running. It shows each router's
load and what each failure would move, and warns, saying what to change, when
the masks leave routers idle.

A range is an address, a prefix or FIRST-LAST. Flags that take several values
take them with commas between, and of both families.`,
		Example: `  drlbrouter plan --candidates 203.0.113.1,203.0.113.2,203.0.113.3 --groups 239.1.1.0/24
  drlbrouter plan --candidates 203.0.113.1=2,203.0.113.2 --list balanced --csv flows.csv
  drlbrouter plan --candidates fe80::1,fe80::2 --groups ff3e::1-ff3e::20 --sources 2001:db8::1 --rate 8M --json`,
		Args:                  arguments(0, 0, "only flags, with a file after --csv"),
		ValidArgsFunction:     cobra.NoFileCompletions,
		DisableFlagsInUseLine: true,
		RunE:                  func(command *cobra.Command, _ []string) error { return flags.run(command) },
	}
	flags.addTo(command)
	addJSONFlag(command)
	return command
}

func (f *planFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.SortFlags = false
	several := func(target *[]string, name, usage string) {
		flags.StringSliceVar(target, name, nil, usage)
		_ = command.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions)
	}
	choice := func(target *string, name, usage string, words ...string) {
		flags.StringVar(target, name, words[0], usage)
		_ = command.RegisterFlagCompletionFunc(name, completeWords(words...))
	}
	several(&f.Candidates, "candidates", "the `ROUTERS`, each ADDRESS or ADDRESS=WEIGHT; by Router ID where one is set")
	choice(&f.List, "list", "the list's `LAYOUT`: sorted, stable, balanced, or given for the candidates as they stand",
		plan.ListSorted, plan.ListStable, plan.ListBalanced, plan.ListGiven)
	choice(&f.Hash, "hash", "the `HASH`: modulo or modulo-draft", config.HashName(drlb.Modulo), config.HashName(drlb.ModuloDraft))
	several(&f.GroupMasks, "group-mask", "the group `MASK` (default all ones)")
	several(&f.SourceMasks, "source-mask", "the source `MASK` (default all ones)")
	several(&f.RPMasks, "rp-mask", "the RP `MASK` (default zero; all ones with modulo-draft)")
	several(&f.RPs, "rp", "the `RPS` for the RP mask, each ADDRESS or ADDRESS=PREFIX")
	several(&f.SSMRanges, "ssm-ranges", "the source-specific `PREFIXES` (default 232.0.0.0/8 and ff3x::/32)")
	several(&f.Groups, "groups", "`RANGES` of groups")
	several(&f.Sources, "sources", "`RANGES` of sources, each of which sends to every group")
	flags.BoolVar(&f.Paired, "paired", false, "the nth source sends only to the nth group")
	flags.StringVar(&f.csv, "csv", "", "`FILE` of group, source and rate; - for standard input")
	_ = command.MarkFlagFilename("csv", "csv", "tsv", "txt")
	flags.StringVar(&f.Rate, "rate", "", "`RATE` of a flow that has none of its own, such as 8M or 640k")
	_ = command.RegisterFlagCompletionFunc("rate", cobra.NoFileCompletions)
	flags.BoolVar(&f.eachFlow, "each-flow", false, "also list each flow's owner and standby")
}

func (f *planFlags) run(command *cobra.Command) error {
	settings, err := f.Settings()
	if err != nil {
		return usageError{err}
	}
	flows, err := f.readFlows(command)
	if err != nil {
		return err
	}
	reports, err := plan.Make(settings, flows, f.eachFlow)
	if err != nil {
		return usageError{err}
	}
	if wantsJSON(command) {
		return printJSON(command, reports)
	}
	var texts []string
	for _, report := range reports {
		texts = append(texts, report.String())
	}
	_, err = fmt.Fprint(command.OutOrStdout(), strings.Join(texts, "\n"))
	return err
}

func (f *planFlags) readFlows(command *cobra.Command) ([]plan.Flow, error) {
	rate, err := f.DefaultRate()
	switch {
	case err != nil:
		return nil, usageError{err}
	case f.csv == "" && len(f.Groups) == 0:
		return nil, usageErrorf("plan needs flows, as in --groups 239.1.1.0/24 or --csv flows.csv")
	case f.csv == "":
		flows, err := f.Flows(rate)
		if err != nil {
			return nil, usageError{err}
		}
		return flows, nil
	case len(f.Groups) > 0 || len(f.Sources) > 0 || f.Paired:
		return nil, usageErrorf("--csv gives all the flows; leave out --groups, --sources and --paired")
	}
	name, input, err := openInput(command, f.csv)
	if err != nil {
		return nil, err
	}
	defer func() { _ = input.Close() }()
	data, err := textfile.ReadAll(name, input)
	if err != nil {
		return nil, err
	}
	return plan.ParseCSV(name, data, rate)
}

// openInput opens a file, or standard input for "-", and returns its name for messages.
func openInput(command *cobra.Command, path string) (string, io.ReadCloser, error) {
	if path == "-" {
		return "standard input", io.NopCloser(command.InOrStdin()), nil
	}
	file, err := os.Open(path)
	return textfile.Printable(path), file, err
}
