// Package labcmd is `carom lab` and `carom demo`, which run routers and hosts in namespaces.
package labcmd

import (
	"errors"
	"fmt"
	"io"
	"os/exec"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/demo"
	"carom/cmd/carom/internal/labowner"
	"carom/cmd/carom/internal/plancmd"
	"carom/internal/lab/fabriclab"
)

// Lab makes `carom lab`.
func Lab() *cobra.Command {
	cmd := cli.Group("lab", "Run a topology as live routers and hosts in namespaces (needs root)",
		newLabUp(), newLabExec(), newLabDown(), newLabSend(), newLabLoads(),
		newLabCable("cut", "Cut the cables between two routers", false),
		newLabCable("mend", "Mend the cables between two routers", true))
	cmd.PersistentFlags().String("name", "default", "the lab, so that several can run")
	return cmd
}

func labOf(cmd *cobra.Command) (labowner.Lab, error) {
	name, _ := cmd.Flags().GetString("name")
	l, err := labowner.Named(name)
	if err != nil {
		return l, cli.Usagef("--name %w", err)
	}
	return l, nil
}

func newLabUp() *cobra.Command {
	var scheme, encap, split, mode, extra, listen string
	var owns bool
	cmd := &cobra.Command{
		Use: "up TOPOLOGY", Short: "Start a lab, and leave it running once it has converged", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			l, err := labOf(cmd)
			if err != nil {
				return err
			}
			if owns {
				t, err := plancmd.LoadTopology(cmd, args[0])
				if err != nil {
					return err
				}
				page, err := demo.NewPage(listen)
				if err != nil {
					return err
				}
				defer page.Close()
				settings := fmt.Sprintf("dataplane.mode = %q\n%s\nbalance.encap = %q\nbalance.split = %q\n%s",
					mode, page.SchemeSetting(scheme), encap, split, extra)
				return l.Keep(cmd.Context(), func() (*fabriclab.Fabric, error) {
					f, err := demo.StartFabric(cmd.Context(), t, settings, cmd.ErrOrStderr())
					if err == nil {
						page.Show(f, cmd.ErrOrStderr())
					}
					return f, err
				})
			}
			state, err := l.Start(cmd.Context(), append([]string{"lab", "up", "--keeper"}, forwardedArguments(cmd)...), cmd.ErrOrStderr())
			if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 2 {
				err = cli.Usage(err)
			}
			if err != nil {
				return cli.Interrupted(cmd, err)
			}
			return cli.Report(cmd, state, func(w io.Writer, state labowner.State) {
				cli.Row(w, "NODE", "ROUTER", "ADDRESS", "IPV6")
				for _, n := range state.Nodes {
					cli.Row(w, n.Name, n.Router, n.Address, n.Address6)
				}
				fmt.Fprintln(w, "Try `carom lab send worst` and `carom lab exec r1 carom show balance --links`. `carom lab down` removes it all.")
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&scheme, "scheme", "lb-ecr", "balance.scheme, or ecmp for none")
	flags.StringVar(&encap, "encap", "gre-udp", "balance.encap")
	flags.StringVar(&split, "split", "flow", "balance.split")
	flags.StringVar(&mode, "mode", "xdp", "dataplane.mode")
	flags.StringVar(&extra, "set", "", `further TOML for every router, such as 'energy.window = "01:00-06:00"'`)
	webFlag(cmd, &listen)
	flags.BoolVar(&owns, "keeper", false, "")
	_ = flags.MarkHidden("keeper")
	return cli.JSONFlag(cmd)
}

func webFlag(cmd *cobra.Command, listen *string) {
	cmd.Flags().StringVar(listen, "web", "", "serve the read-only page at this `address`, such as 127.0.0.1:8080")
}

func forwardedArguments(cmd *cobra.Command) (args []string) {
	cmd.Flags().Visit(func(f *pflag.Flag) { args = append(args, "--"+f.Name+"="+f.Value.String()) })
	return append(append(args, "--"), cmd.Flags().Args()...)
}

func newLabExec() *cobra.Command {
	cmd := &cobra.Command{
		Use: "exec NODE COMMAND...", Short: "Run a command in a node; in a router, carom commands talk to it", Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			l, err := labOf(cmd)
			if err != nil {
				return err
			}
			state, err := l.Read()
			if err != nil {
				return err
			}
			node, ok := state.Find(args[0])
			if !ok {
				return cli.Usagef("the lab has no node %q: they are r1, h1 and so on, or a router's name in the topology", args[0])
			}
			if args = args[1:]; args[0] == "--" && len(args) > 1 {
				args = args[1:]
			}
			return node.Exec(args)
		},
	}
	cmd.Flags().SetInterspersed(false)
	return cmd
}

func newLabDown() *cobra.Command {
	return &cobra.Command{
		Use: "down", Short: "Stop a lab and remove its namespaces", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			l, err := labOf(cmd)
			if err != nil {
				return err
			}
			return l.Stop()
		},
	}
}
