package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"carom/internal/api"
)

func init() {
	register("", newStatus)
	register("", newReload)
}

// client returns the router that a command talks to.
func client(cmd *cobra.Command) api.Client {
	flag, _ := cmd.Flags().GetString("socket")
	return api.Client(cmp.Or(flag, os.Getenv("CAROM_SOCKET"), api.DefaultSocket))
}

// showCommand makes a command that fetches a path of the API and prints it.
func showCommand[T any](use, short, path string, print func(io.Writer, T)) *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: use, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := api.Get[T](cmd.Context(), client(cmd), path)
			if err != nil {
				return err
			}
			return report(cmd, result, print)
		},
	})
}

// reportChange prints the warnings about a change and, unless it is "", a line.
func reportChange(cmd *cobra.Command, result api.Result, line string) error {
	result.Warnings = append([]string{}, result.Warnings...)
	return report(cmd, result, func(w io.Writer, result api.Result) {
		for _, warning := range result.Warnings {
			warn(cmd, warning)
		}
		if line != "" {
			fmt.Fprintln(w, line)
		}
	})
}

func newStatus() *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use: "status", Short: "Exit with 0 if the router forwards and its route files are loaded", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := api.Get[api.Status](cmd.Context(), client(cmd), "/status")
			for deadline := time.Now().Add(wait); !status.Ready && time.Now().Before(deadline) && cmd.Context().Err() == nil; {
				time.Sleep(20 * time.Millisecond)
				status, err = api.Get[api.Status](cmd.Context(), client(cmd), "/status")
			}
			if err != nil {
				return err
			}
			err = report(cmd, status, func(w io.Writer, s api.Status) {
				fmt.Fprintf(w, "%s (carom %s, pid %d, up %v)\n", s.State, s.Version, s.PID, time.Duration(s.UptimeSeconds)*time.Second)
				for _, problem := range s.Problems {
					fmt.Fprintln(w, problem)
				}
			})
			if err == nil && !status.Ready {
				return fmt.Errorf("the router is %s", status.State)
			}
			return err
		},
	}
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait this long for the router to be ready")
	return jsonFlag(cmd)
}

func newReload() *cobra.Command {
	return jsonFlag(&cobra.Command{
		Use: "reload", Short: "Apply the changes in the configuration file", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := api.Call[api.Result](cmd.Context(), client(cmd), http.MethodPost, "/reload", nil)
			if err != nil {
				return err
			}
			return reportChange(cmd, result, "reloaded")
		},
	})
}
