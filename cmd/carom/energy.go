package main

import (
	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newEnergy() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "energy sleep|wake|auto", Short: "Let this router's links sleep, keep them awake, or follow the window",
		ValidArgs: []string{"sleep", "wake", "auto"}, Args: cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			result, err := api.Post(cmd.Context(), cli.Client(cmd), "/energy", api.EnergyCommand{Mode: args[0]})
			if err != nil {
				return err
			}
			return cli.ReportChange(cmd, result, "")
		},
	})
}
