package showcmd

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

// newShowRoutes streams, because there may be millions.
func newShowRoutes() *cobra.Command {
	var source string
	cmd := &cobra.Command{
		Use: "routes [PREFIX]", Short: "The best route of each prefix, or of those within one", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return reportStream(cmd, "/routes?"+url.Values{"source": {source}, "within": args}.Encode(), DescribeRoute)
		},
	}
	cmd.Flags().StringVar(&source, "source", "", "only routes from this source, such as static, ospf or bgp")
	return cli.JSONFlag(cmd)
}

// DescribeRoute writes a route on one line.
func DescribeRoute(r api.Route) string {
	return fmt.Sprintf("%s [%s/%d] %s", r.Prefix, r.Source, r.Distance, cmp.Or(DescribeNextHops(r.NextHops), r.Action))
}

// DescribeNextHops writes next hops as `ip route` does.
func DescribeNextHops(hops []api.NextHop) string {
	parts := make([]string, len(hops))
	for i, n := range hops {
		if parts[i] = "dev " + n.Interface; n.Address.IsValid() {
			parts[i] = fmt.Sprintf("via %s %s", n.Address, parts[i])
		}
		if n.Weight > 1 {
			parts[i] += fmt.Sprintf(" weight %d", n.Weight)
		}
	}
	return strings.Join(parts, ", ")
}
