// Package benchcmd is `carom bench`: the flags and the output of the benchmarks in carom/bench.
package benchcmd

import (
	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
)

// Command makes `carom bench`.
func Command() *cobra.Command {
	return cli.Group("bench", "Measure Carom on this machine",
		newBenchFIB(), newBenchBuild(), newBenchPipeline(), newBenchForward())
}
