package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/control"
	"carom/internal/api"
)

func newDoctor() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use: "doctor", Short: "Say what this host and its ports will give, and what stands in the way", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) && !cmd.Flags().Changed("config") {
				path = ""
			}
			diagnosis, err := control.Doctor(cmd.Context(), path)
			if err != nil {
				return err
			}
			diagnosis.Version = version()
			if err := cli.Report(cmd, diagnosis, printDiagnosis); err != nil || len(diagnosis.Problems) == 0 {
				return err
			}
			return errors.New("traffic would be lost, or a rule ignored")
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", defaultConfig, "the configuration file; if the default one is absent, every interface is examined")
	return cli.JSONFlag(cmd)
}

func printDiagnosis(w io.Writer, d api.Diagnosis) {
	fmt.Fprintf(w, "carom %s on Linux %s, with %s\n\n", d.Version, d.Kernel, cmp.Or(d.Config, "no configuration"))
	cli.Row(w, "PORT", "DRIVER", "MTU", "QUEUES", "MODE")
	var notes []string
	for _, p := range d.Ports {
		mode := cmp.Or(p.Mode, "unknown")
		if p.ZeroCopy {
			mode += ", zero-copy"
		}
		cli.Row(w, p.Name, cmp.Or(p.Driver, "-"), p.MTU, p.Queues, mode)
		for _, note := range p.Notes {
			notes = append(notes, p.Name+": "+note)
		}
	}
	section := func(title string, lines []string) {
		if len(lines) > 0 {
			fmt.Fprintf(w, "\n%s:\n  %s\n", title, strings.Join(lines, "\n  "))
		}
	}
	section("Notes", append(notes, d.Notes...))
	section("What limits speed", d.Speed)
	if section("Problems", d.Problems); len(d.Problems) == 0 {
		fmt.Fprintln(w, "\nNo problem found.")
	}
}
