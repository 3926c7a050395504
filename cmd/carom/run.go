package main

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/control"
	"carom/fib/direct"
)

const defaultConfig = "/etc/carom/carom.toml"

// releaseVersion is set by the linker in packaged builds.
var releaseVersion string

func version() string {
	if info, ok := debug.ReadBuildInfo(); releaseVersion == "" && ok && info.Main.Version != "(devel)" && info.Main.Version != "" {
		return info.Main.Version
	} else if releaseVersion == "" {
		return "devel"
	}
	return releaseVersion
}

func newRun() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use: "run", Short: "Run the router", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			socket, _ := cmd.Flags().GetString("socket")
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			defer signal.Stop(hangups)
			leave := make(chan os.Signal, 1)
			signal.Notify(leave, syscall.SIGUSR2)
			defer signal.Stop(leave)
			update, finish := cli.Progress(cmd, "loading routes")
			defer finish()
			return control.Run(cmd.Context(), path, control.Options{
				Socket: socket, DefaultSocket: os.Getenv("CAROM_SOCKET"), Log: cmd.ErrOrStderr(), Reload: hangups, Leave: leave, Progress: update, Version: version(),
			})
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", defaultConfig, "the configuration file")
	return cmd
}

func newCheck() *cobra.Command {
	var path string
	type verdict struct {
		Valid    bool     `json:"valid"`
		Error    string   `json:"error,omitempty"`
		Warnings []string `json:"warnings"`
		Speaker  string   `json:"bgp_speaker,omitempty"`
		Reason   string   `json:"bgp_speaker_reason,omitempty"`
	}
	cmd := &cobra.Command{
		Use: "check", Short: "Check a configuration and its route files, without privileges", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			warnings, problem := control.Check(path)
			v := verdict{Valid: problem == nil, Warnings: append([]string{}, warnings...)}
			if problem != nil {
				v.Error = problem.Error()
			} else {
				v.Speaker, v.Reason = control.BGPSpeaker(path)
			}
			err := cli.Report(cmd, v, func(w io.Writer, v verdict) {
				for _, warning := range v.Warnings {
					cli.Warn(cmd, warning)
				}
				if v.Speaker != "" {
					fmt.Fprintf(cmd.ErrOrStderr(), "BGP's speaker is %s, because %s\n", v.Speaker, v.Reason)
				}
				if v.Valid {
					fmt.Fprintln(w, "the configuration is valid")
				}
			})
			if problem != nil {
				return problem
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", defaultConfig, "the configuration file")
	return cli.JSONFlag(cmd)
}

func newVersion() *cobra.Command {
	type build struct {
		Version      string `json:"version"`
		Go           string `json:"go"`
		Architecture string `json:"architecture"`
		LookupKernel string `json:"lookup_kernel"`
	}
	return cli.JSONFlag(&cobra.Command{
		Use: "version", Short: "Print the version", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return cli.Report(cmd, build{version(), runtime.Version(), runtime.GOARCH, direct.Kernel()}, func(w io.Writer, b build) {
				fmt.Fprintf(w, "carom %s (%s, %s, %s lookups)\n", b.Version, b.Go, b.Architecture, b.LookupKernel)
			})
		},
	})
}
