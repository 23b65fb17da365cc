package main

import (
	"net"
	"slices"

	"github.com/spf13/cobra"
)

var completeTOML = cobra.FixedCompletions([]string{"toml"}, cobra.ShellCompDirectiveFilterFileExt)

func completeWords(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

func completeInterfaces(_ *cobra.Command, given []string, _ string) ([]string, cobra.ShellCompDirective) {
	links, _ := net.Interfaces()
	var names []string
	for _, link := range links {
		if link.Flags&net.FlagLoopback == 0 && !slices.Contains(given, link.Name) {
			names = append(names, link.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
