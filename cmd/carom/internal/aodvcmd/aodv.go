// Package aodvcmd is `carom aodv`: the simulator, the model checker, and signal strengths for a running router.
package aodvcmd

import (
	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
)

// Command makes `carom aodv`.
func Command() *cobra.Command {
	return cli.Group("aodv", "Simulate and model-check on-demand routing",
		newAODVSimulate(), newAODVVerify(), newAODVSignal())
}
