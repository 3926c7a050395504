package showcmd

import (
	"fmt"
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func newShowTalkers() *cobra.Command {
	var by string
	var limit int
	groupings := strings.Join(api.TalkerGroupings, ", ")
	cmd := &cobra.Command{
		Use: "talkers", Short: "The largest senders of the last seconds, from samples", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !slices.Contains(api.TalkerGroupings, by) {
				return cli.Usagef("--by %q: use one of %s", by, groupings)
			}
			if limit < 1 || limit > api.MaxTalkers {
				return cli.Usagef("--limit %d: use a number from 1 to %d", limit, api.MaxTalkers)
			}
			query := url.Values{"by": {by}, "limit": {strconv.Itoa(limit)}}
			talkers, err := api.Get[api.Talkers](cmd.Context(), cli.Client(cmd), "/talkers?"+query.Encode())
			if err != nil {
				return err
			}
			return cli.Report(cmd, talkers, printTalkers)
		},
	}
	cmd.Flags().StringVar(&by, "by", "source", "what to group the packets by: "+groupings)
	cmd.Flags().IntVar(&limit, "limit", 20, "list at most this many")
	return cli.JSONFlag(cmd)
}

// scaled writes a rate with three digits, and k, M or G.
func scaled(rate float64) string {
	for _, prefix := range []string{"", "k", "M"} {
		if rate < 999.5 {
			return strconv.FormatFloat(rate, 'g', 3, 64) + prefix
		}
		rate /= 1000
	}
	return fmt.Sprintf("%.1fG", rate)
}

func printTalkers(w io.Writer, t api.Talkers) {
	fmt.Fprintf(w, "%s packets and %s bits a second, from %d samples in %.0f s\n",
		scaled(t.PacketsPerSecond), scaled(t.BitsPerSecond), t.Samples, t.Seconds)
	if len(t.Talkers) == 0 {
		return
	}
	other := "MOSTLY TO"
	if t.By == "destination" {
		other = "MOSTLY FROM"
	}
	fmt.Fprintln(w)
	cli.Row(w, strings.ToUpper(t.By), "PACKETS/S", "BITS/S", "SHARE", "DROPPED", other)
	percent := func(part, whole float64) string { return fmt.Sprintf("%.0f%%", 100*part/whole) }
	for _, talker := range t.Talkers {
		end := talker.Other
		if talker.Others > 1 {
			end += fmt.Sprintf(", of %d", talker.Others)
		}
		cli.Row(w, talker.Name, scaled(talker.PacketsPerSecond), scaled(talker.BitsPerSecond),
			percent(talker.BitsPerSecond, t.BitsPerSecond),
			percent(talker.DroppedPerSecond, talker.PacketsPerSecond), end)
	}
}
