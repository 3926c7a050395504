// Command carom is a Linux software router.
//
// This package has the commands that run a router and give it orders. Each other family of commands has a package
// in internal, whose name ends in "cmd".
package main

import (
	"os"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/aodvcmd"
	"carom/cmd/carom/internal/benchcmd"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/fibcmd"
	"carom/cmd/carom/internal/gencmd"
	"carom/cmd/carom/internal/labcmd"
	"carom/cmd/carom/internal/plancmd"
	"carom/cmd/carom/internal/showcmd"
)

func main() {
	args := os.Args[1:]
	os.Exit(cli.Execute(untilSignal(tidies(args)), newRoot(), args, os.Stdin, os.Stdout, os.Stderr))
}

func newRoot() *cobra.Command {
	return cli.Root(
		// These set up and run a router.
		newInit(), newCheck(), newDoctor(), newRun(), newStatus(), newReload(), newConfirm(), newStop(),
		// These look at it, or give it orders.
		showcmd.Command(), newTop(), newTrace(), newCapture(),
		newRoute(), newBGP(), newDrain(), newUndrain(), newEnergy(),
		// These are the tools.
		fibcmd.Command(), benchcmd.Command(), gencmd.Command(version()), plancmd.Command(), aodvcmd.Command(),
		labcmd.Lab(), labcmd.Demo(),
		newVersion(), newMan(),
	)
}
