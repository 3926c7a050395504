package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

// Client returns the router that a command talks to.
func Client(cmd *cobra.Command) api.Client {
	flag, _ := cmd.Flags().GetString("socket")
	return api.Client(cmp.Or(flag, os.Getenv("CAROM_SOCKET"), api.DefaultSocket))
}

// ReportChange prints the warnings about a change and, unless it is "", a line.
func ReportChange(cmd *cobra.Command, result api.Result, line string) error {
	result.Warnings = append([]string{}, result.Warnings...)
	return Report(cmd, result, func(w io.Writer, result api.Result) {
		for _, warning := range result.Warnings {
			Warn(cmd, warning)
		}
		if line != "" {
			fmt.Fprintln(w, line)
		}
	})
}
