package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/control"
	"carom/internal/api"
)

// configFlag lets a command find the router by its configuration, for configuredClient.
func configFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringP("config", "c", "", "the router's configuration file, if that names its socket")
	return cmd
}

// configuredClient is cli.Client, with the socket that `carom run` would choose given the same flags.
func configuredClient(cmd *cobra.Command) (_ api.Client, path string, err error) {
	var named string
	if path, _ = cmd.Flags().GetString("config"); path != "" && !cmd.Flags().Changed("socket") {
		named, err = control.Socket(path)
	}
	return cmp.Or(api.Client(named), cli.Client(cmd)), path, err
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
					return errors.Join(cli.Report(cmd, status,
						func(w io.Writer, s api.Status) { fmt.Fprintf(w, "%s\n%s\n", s.State, s.Remains) }), err)
				}
			}
			if err != nil {
				return err
			}
			err = cli.Report(cmd, status, func(w io.Writer, s api.Status) {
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
	return cli.JSONFlag(configFlag(cmd))
}
