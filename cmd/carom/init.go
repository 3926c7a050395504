package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"carom/control"
)

func newInit() *cobra.Command {
	return &cobra.Command{
		Use: "init", Short: "Print a configuration that accelerates this host as it is", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			text, warnings, err := control.Propose()
			if err != nil {
				return err
			}
			for _, warning := range warnings {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			_, err = io.WriteString(cmd.OutOrStdout(), text)
			return err
		},
	}
}
