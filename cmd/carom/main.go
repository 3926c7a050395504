// Command carom is a Linux software router.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

// commands holds a constructor for each command, added by the command's file.
var commands []command

type command struct {
	parent string // the name of a top-level command, or "" for the root
	build  func() *cobra.Command
}

func register(parent string, build func() *cobra.Command) {
	commands = append(commands, command{parent, build})
}

// usageError is a mistake on the command line. It gives exit status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() {
	os.Exit(execute(untilSignal(tidies(os.Args[1:])), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	started := false // cobra's own errors all come before this hook
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintf(stderr, "carom: %v\n", err)
	if !started || errors.As(err, &usageError{}) {
		fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
		return 2
	}
	return 1
}

func newRoot() *cobra.Command {
	root := group("carom", "A Linux software router on AF_XDP")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().String("socket", "", "the router's management socket (default $CAROM_SOCKET, else "+api.DefaultSocket+")")
	parents := map[string]*cobra.Command{"": root}
	for _, c := range commands {
		if c.parent == "" {
			cmd := c.build()
			parents[cmd.Name()] = cmd
			root.AddCommand(cmd)
		}
	}
	for _, c := range commands {
		if c.parent != "" {
			parents[c.parent].AddCommand(c.build())
		}
	}
	return root
}

// group makes a command that only holds others.
func group(name, short string) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.PrintErr(cmd.UsageString())
				return usagef("%s needs a command", cmd.CommandPath())
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return usagef("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return usagef("unknown command %q", args[0])
		},
	}
}
