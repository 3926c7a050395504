package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newReload() *cobra.Command {
	var dryRun bool
	var patience time.Duration
	cmd := &cobra.Command{
		Use: "reload", Short: "Apply the changes in the configuration file", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			path := "/reload"
			switch confirmed := cmd.Flags().Changed("confirm"); {
			case confirmed && dryRun:
				return cli.Usagef("give either --dry-run or --confirm")
			case confirmed && (patience < time.Second || patience > 24*time.Hour):
				return cli.Usagef("--confirm takes a time from 1s to 24h, such as 2m")
			case confirmed:
				path += fmt.Sprint("/confirmed?seconds=", patience.Seconds())
			case dryRun:
				path += "/dry-run"
			}
			router, _, err := configuredClient(cmd)
			if err != nil {
				return err
			}
			result, err := api.Call[api.Reload](cmd.Context(), router, http.MethodPost, path, nil)
			if err != nil {
				return err
			}
			result.Warnings = append([]string{}, result.Warnings...)
			return cli.Report(cmd, result, func(w io.Writer, result api.Reload) {
				for _, warning := range result.Warnings {
					cli.Warn(cmd, warning)
				}
				printReload(w, result)
			})
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "say what would change, and change nothing")
	cmd.Flags().DurationVar(&patience, "confirm", 0, "go back after this `time`, such as 2m, unless carom confirm is run")
	return cli.JSONFlag(configFlag(cmd))
}

func printReload(w io.Writer, r api.Reload) {
	say := func(did, would, what string) {
		if r.DryRun {
			did = "would " + would
		}
		fmt.Fprintln(w, did, what)
	}
	sessions := func(did, would string, names []string) {
		if len(names) > 0 {
			say(did, would, "BGP with "+strings.Join(names, ", "))
		}
	}
	// A plain reload stays quiet about the settings, which the operator has just written.
	for i := 0; i < len(r.Changed) && r.DryRun; i++ {
		fmt.Fprintln(w, "changed:", r.Changed[i])
	}
	if !r.DryRun {
		fmt.Fprintln(w, "reloaded")
	} else if len(r.Changed) == 0 {
		fmt.Fprintln(w, "no setting has changed")
	}
	sessions("started", "start", r.Started)
	sessions("restarted", "restart", r.Restarted)
	sessions("ended", "end", r.Ended)
	for _, what := range r.Undone {
		say("undid", "undo", what)
	}
	if r.ConfirmSeconds > 0 {
		fmt.Fprintln(w, confirmLine(r.ConfirmSeconds))
	}
}

func confirmLine(seconds float64) string {
	left := time.Duration(seconds * float64(time.Second)).Round(time.Second)
	return fmt.Sprintf("run `carom confirm` within %v, or the router goes back to its earlier configuration", left)
}

func newConfirm() *cobra.Command {
	return cli.JSONFlag(configFlag(&cobra.Command{
		Use: "confirm", Short: "Keep the configuration of reload --confirm", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			router, _, err := configuredClient(cmd)
			if err != nil {
				return err
			}
			result, err := api.Call[api.Result](cmd.Context(), router, http.MethodPost, "/confirm", nil)
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "confirmed")
		},
	}))
}
