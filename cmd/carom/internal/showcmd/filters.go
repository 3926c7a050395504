package showcmd

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func printFilters(w io.Writer, filters []api.Filter) {
	if len(filters) == 0 {
		fmt.Fprintln(w, "no filters: add a [[filter]] to the configuration")
	}
	for i, f := range filters {
		if i > 0 {
			fmt.Fprintln(w)
		}
		fmt.Fprintf(w, "%s: in %s; out %s\n", f.Name, cmp.Or(strings.Join(f.In, ", "), "none"), cmp.Or(strings.Join(f.Out, ", "), "none"))
		cli.Row(w, "RULE", "ACTION", "PACKETS", "BYTES", "EXCESS", "MATCH")
		for _, r := range f.Rules {
			name, excess := r.Name, "-"
			if r.Number > 0 {
				name = strings.TrimSpace(fmt.Sprint(r.Number, " ", r.Name))
			}
			if r.Rate != "" {
				excess = fmt.Sprint(r.Excess)
			}
			if r.NotEnforced != "" {
				cli.Row(w, "-", "none", "-", "-", "-", r.Match+" (not enforced: "+r.NotEnforced+")")
			} else {
				cli.Row(w, name, strings.TrimSpace(r.Action+" "+r.Rate), r.Packets, r.Bytes, excess, cmp.Or(r.Match, "everything"))
			}
		}
	}
}
