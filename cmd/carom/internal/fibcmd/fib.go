// Package fibcmd is `carom fib`, which uses a forwarding table without a router.
package fibcmd

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/routefile"
)

// Command makes `carom fib`.
func Command() *cobra.Command {
	return cli.Group("fib", "Use a forwarding table offline",
		newFIBLookup(), newFIBStats(), newFIBGenerate(), newFIBFailure())
}

// LoadRoutes reads a route file, with a progress bar and its warnings.
func LoadRoutes(cmd *cobra.Command, path string, opts routefile.Options) (*routefile.Routes, error) {
	update, finish := cli.Progress(cmd, path)
	opts.Progress = update
	routes, err := routefile.Load(path, opts)
	finish()
	if err != nil {
		return nil, err
	}
	for _, w := range routes.Warnings {
		cli.Warn(cmd, w)
	}
	return routes, nil
}

// AlgorithmFlag gives a command the --fib flag, for one algorithm.
func AlgorithmFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "fib", algorithms.Default, "the algorithm: "+strings.Join(algorithms.Names(), ", "))
}

// CheckAlgorithm refuses a value of --fib that names no algorithm.
func CheckAlgorithm(name string) error {
	if !slices.Contains(algorithms.Names(), name) {
		return cli.Usagef("--fib %q: use one of %s", name, strings.Join(algorithms.Names(), ", "))
	}
	return nil
}

// ChosenAlgorithms checks the values of --fib and drops repeats.
func ChosenAlgorithms(names []string) (chosen []string, err error) {
	if len(names) == 0 {
		names = []string{""}
	}
	for _, name := range names {
		if err := CheckAlgorithm(name); err != nil {
			return nil, err
		}
		if !slices.Contains(chosen, name) {
			chosen = append(chosen, name)
		}
	}
	return chosen, nil
}
