package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"carom/control"
	"carom/internal/api"
)

func init() {
	register("", newStatus)
	register("", newReload)
	register("", newConfirm)
}

// client returns the router that a command talks to.
func client(cmd *cobra.Command) api.Client {
	flag, _ := cmd.Flags().GetString("socket")
	return api.Client(cmp.Or(flag, os.Getenv("CAROM_SOCKET"), api.DefaultSocket))
}

// configFlag lets a command find the router by its configuration, for configuredClient.
func configFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringP("config", "c", "", "the router's configuration file, if that names its socket")
	return cmd
}

// configuredClient is client, with the socket that `carom run` would choose given the same flags.
func configuredClient(cmd *cobra.Command) (_ api.Client, path string, err error) {
	var named string
	if path, _ = cmd.Flags().GetString("config"); path != "" && !cmd.Flags().Changed("socket") {
		named, err = control.Socket(path)
	}
	return cmp.Or(api.Client(named), client(cmd)), path, err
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

func printProblems(w io.Writer, s api.Status) {
	for _, p := range s.Named {
		if p.Acknowledged {
			fmt.Fprint(w, "acknowledged: ")
		}
		fmt.Fprintf(w, "%s [%s]\n", p.Text, p.Name)
	}
	for i := 0; i < len(s.Problems) && s.Named == nil; i++ { // an older router has no names
		fmt.Fprintln(w, s.Problems[i])
	}
}

func newStatus() *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use: "status", Short: "Exit with 0 if the router forwards and its route files are loaded", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			router, path, err := configuredClient(cmd)
			if err != nil {
				return err
			}
			status, err := api.Get[api.Status](cmd.Context(), router, "/status")
			for deadline := time.Now().Add(wait); !status.Ready && time.Now().Before(deadline) && cmd.Context().Err() == nil; {
				time.Sleep(20 * time.Millisecond)
				status, err = api.Get[api.Status](cmd.Context(), router, "/status")
			}
			if errors.Is(err, api.ErrNoRouter) {
				if remains, _ := control.Remains(path, string(router), false); remains != nil {
					status = api.Status{State: "stopped", Problems: []string{remains.String()}, Remains: remains}
					return errors.Join(report(cmd, status, func(w io.Writer, s api.Status) { fmt.Fprintf(w, "%s\n%s\n", s.State, s.Remains) }), err)
				}
			}
			if err != nil {
				return err
			}
			err = report(cmd, status, func(w io.Writer, s api.Status) {
				fmt.Fprintf(w, "%s (carom %s, pid %d, up %v)\n", s.State, s.Version, s.PID, time.Duration(s.UptimeSeconds)*time.Second)
				if s.ConfirmSeconds > 0 {
					fmt.Fprintln(w, confirmLine(s.ConfirmSeconds))
				}
				if s.Holding {
					fmt.Fprintln(w, "the earlier run's table forwards until this run's routes have settled")
				}
				for _, order := range s.Orders {
					fmt.Fprintln(w, order)
				}
				printProblems(w, s)
			})
			if err == nil && !status.Ready {
				return fmt.Errorf("the router is %s", status.State)
			}
			return err
		},
	}
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait this long for the router to be ready")
	return jsonFlag(configFlag(cmd))
}
