// Package cli has what all commands share: the exit status, output, and the way to a running router.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// Root makes the command `carom`, with the flags that all of its commands have.
func Root(commands ...*cobra.Command) *cobra.Command {
	root := Group("carom", "A Linux software router on AF_XDP", commands...)
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentFlags().String("socket", "",
		"the router's management socket (default $CAROM_SOCKET, else "+api.DefaultSocket+")")
	return root
}

// Group makes a command that only holds others.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.PrintErr(cmd.UsageString())
				return Usagef("%s needs a command", cmd.CommandPath())
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return Usagef("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return Usagef("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// Execute runs one command line and returns its exit status.
func Execute(ctx context.Context, root *cobra.Command, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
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

// usageError is a mistake on the command line. It gives exit status 2.
type usageError struct{ error }

// Usage makes an error a mistake on the command line.
func Usage(err error) error { return usageError{err} }

// Usagef describes a mistake on the command line.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// CheckPrefix makes a malformed prefix a mistake of usage.
func CheckPrefix(text string) error {
	if _, err := routefile.ParsePrefix(text); err != nil {
		return usageError{err}
	}
	return nil
}

// Interrupted replaces the error of a command that the user stopped.
func Interrupted(cmd *cobra.Command, err error) error {
	if cmd.Context().Err() != nil {
		return fmt.Errorf("interrupted; everything has been cleaned up")
	}
	return err
}
