package aodvcmd

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/control/aodvlab"
)

func newAODVVerify() *cobra.Command {
	b := aodvlab.DefaultBounds()
	cmd := &cobra.Command{
		Use: "verify", Short: "Model-check AODV on every small topology; exit with 1 on a loop", Args: cobra.NoArgs,
		Example: "  carom aodv verify --variant ba\n  carom aodv verify --nodes 3 --without raise",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := b.Validate(); err != nil {
				return cli.Usage(err)
			}
			update, finish := cli.Progress(cmd, "exploring")
			result, err := aodvlab.Verify(cmd.Context(), b, update)
			finish()
			if err != nil {
				return err
			}
			err = cli.Report(cmd, result, func(w io.Writer, v aodvlab.Verification) { printAODVVerification(w, b, v) })
			if err == nil && !result.LoopFree {
				return errors.New("a routing loop is reachable")
			}
			return err
		},
	}
	f := cmd.Flags()
	f.StringVar(&b.Variant, "variant", b.Variant, "rfc3561, ext, r-ext, rd or ba")
	f.IntVar(&b.Nodes, "nodes", b.Nodes, "nodes, from 2 to 5")
	f.IntVar(&b.Packets, "packets", b.Packets, "data packets, from 1 to 3")
	f.IntVar(&b.Changes, "changes", b.Changes, "links that may break or appear")
	f.IntVar(&b.Delays, "delays", b.Delays, "times that messages on their way may be held for up to 40 ms")
	f.IntVar(&b.Reboots, "reboots", b.Reboots, "times that a node may lose its memory")
	f.DurationVar(&b.Stream, "stream", b.Stream, "keep S sending for this long after the horizon; 25s reaches the deletion of routes")
	f.StringVar(&b.Links, "links", "", "search only this `topology`, such as S-A,A-B,B-D")
	f.BoolVar(&b.Hellos, "hellos", b.Hellos, "send hellos, besides the link layer's reports of breaks")
	f.DurationVar(&b.Horizon, "horizon", b.Horizon, "no new packet, link change or reboot comes after this time")
	f.IntVar(&b.MaxStates, "max-states", b.MaxStates, "give up if one topology has more states")
	f.StringVar(&b.Without, "without", "", "remove a loop-freedom `rule`: fresher, raise, reverse or reboot")
	return cli.JSONFlag(cmd)
}

func printAODVVerification(w io.Writer, b aodvlab.Bounds, v aodvlab.Verification) {
	fmt.Fprintf(w, "%s: %d states in %d topologies of %d nodes\n", b.Variant, v.States, v.Topologies, b.Nodes)
	fmt.Fprintf(w, "bounds: packets %d, link changes %d, reboots %d, delays %d, hellos %t, horizon %v, stream %v\n\n",
		b.Packets, b.Changes, b.Reboots, b.Delays, b.Hellos, b.Horizon, b.Stream)
	verdict := map[bool]string{true: "holds", false: "fails"}
	cli.Row(w, "PROPERTY", "SOME PATH", "ALL PATHS")
	for _, p := range v.Properties {
		cli.Row(w, p.Name, verdict[p.SomePath], verdict[p.AllPaths])
	}
	for _, p := range v.Properties {
		if !p.AllPaths {
			fmt.Fprintf(w, "\nShortest counterexample to %s:\n  %s\n", p.Name, strings.Join(p.Counterexample, "\n  "))
		}
	}
}
