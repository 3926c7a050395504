package showcmd

import (
	"cmp"
	"fmt"
	"io"

	"carom/cmd/carom/internal/cli"
	"carom/internal/api"
)

func printLiveEnergy(w io.Writer, e api.Energy) {
	fmt.Fprintf(w, "mode %s, willing to sleep: %v, overloaded: %v\n", e.Mode, e.Willing, e.Overloaded)
	for _, a := range e.Areas {
		fmt.Fprintf(w, "area %s: %d cables chosen, digest %s\n", a.Area, len(a.Chosen), a.Digest)
	}
	cli.Row(w, "\nINTERFACE", "NEIGHBOR", "STATE", "COST", "USED", "REASON")
	for _, l := range e.Links {
		if l.PoweredDown {
			l.State += ", off"
		}
		cli.Row(w, l.Interface, cmp.Or(l.Neighbor, "-"), l.State, l.Cost, fmt.Sprintf("%.0f%%", 100*l.Utilisation), l.Reason)
	}
}
