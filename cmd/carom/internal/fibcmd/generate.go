package fibcmd

import (
	"bufio"
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/tables/tablegen"
)

func newFIBGenerate() *cobra.Command {
	var seed uint64
	cmd := &cobra.Command{
		Use: "generate ipv6|worst [FILE]", Short: "Print an IPv6 table derived from an IPv4 one, or a table's worst case",
		Long: "Print a route file, made from the prefixes in FILE or in a generated table like the Internet's.\n\n" +
			"ipv6 derives an IPv6 prefix from each IPv4 one. worst keeps the lengths, and chooses the prefixes that make POLP largest.",
		Example: "  carom fib generate ipv6 table.txt > derived.txt\n  carom fib generate worst derived.txt > worst.txt",
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			kind, path := args[0], append(args, "")[1]
			if kind != "ipv6" && kind != "worst" {
				return cli.Usagef("%q is no kind of table: use ipv6 or worst", kind)
			}
			table, err := tablegen.Table(path)
			if err != nil {
				return err
			}
			var prefixes []netip.Prefix
			if kind == "worst" {
				prefixes = tablegen.WorstCase(table)
			} else {
				ipv4, _ := tablegen.Split(table)
				prefixes = tablegen.DeriveIPv6(seed, ipv4)
			}
			if len(prefixes) == 0 {
				return fmt.Errorf("%s has no prefixes to make such a table from", path)
			}
			out := bufio.NewWriter(cmd.OutOrStdout())
			for _, p := range prefixes {
				fmt.Fprintln(out, p)
			}
			return out.Flush()
		},
	}
	cmd.Flags().Uint64Var(&seed, "seed", 1, "seed of the random choices")
	return cmd
}
