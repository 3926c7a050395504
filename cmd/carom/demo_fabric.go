package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/internal/api"
	"carom/internal/fabriclab"
	"carom/internal/lab"
)

func init() { register("demo", newDemoFabric) }

type fabricDemo struct {
	Topology string                 `json:"topology"`
	Schemes  map[string]demoOutcome `json:"schemes"`
}

// demoOutcome is one scheme under the matrix that is worst for it. Loads are in
// units of link capacity, when each router sends its whole demand.
type demoOutcome struct {
	Planned   float64    `json:"planned_busiest"`
	Measured  float64    `json:"measured_busiest"`
	Sent      int        `json:"sent"`
	Delivered int        `json:"delivered"`
	Links     []demoLink `json:"links"` // the busiest first
}

type demoLink struct {
	From     string  `json:"from"`
	To       string  `json:"to"`
	Planned  float64 `json:"planned"`
	Measured float64 `json:"measured"`
}

var demoSchemes = []plan.Scheme{plan.ECMP, plan.LBECR}

func newDemoFabric() *cobra.Command {
	var packets int
	cmd := &cobra.Command{
		Use: "fabric [TOPOLOGY]", Short: "A fabric under its worst traffic, with ECMP and with two-phase balancing", Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if packets < 1000 || packets > 10_000_000 {
				return usagef("--packets must be from 1000 to 10000000")
			}
			demo := fabricDemo{Topology: append(args, "dragonfly:a=2,h=2,servers=2")[0], Schemes: map[string]demoOutcome{}}
			if err := demo.run(cmd, packets); err != nil {
				return interrupted(cmd, err)
			}
			return report(cmd, demo, printFabricDemo)
		},
	}
	cmd.Flags().IntVar(&packets, "packets", 100_000, "packets to send under each scheme")
	return jsonFlag(cmd)
}

// startFabric builds a topology in a new lab, which the caller closes, and waits for it to converge.
func startFabric(cmd *cobra.Command, argument, settings string) (f *fabriclab.Fabric, err error) {
	t, err := loadTopology(cmd, argument)
	if err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	if f, err = fabriclab.Build(l, t); err == nil {
		cmd.PrintErrf("Starting %d routers, and waiting for OSPF.\n", len(f.Sites))
		err = f.Start(cmd.Context(), self, settings)
	}
	if err == nil {
		err = f.Await(cmd.Context())
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return f, nil
}

func (d fabricDemo) run(cmd *cobra.Command, packets int) error {
	ctx := cmd.Context()
	f, err := startFabric(cmd, d.Topology, "")
	if err != nil {
		return err
	}
	defer f.Close()
	for _, scheme := range demoSchemes {
		if scheme != plan.ECMP {
			cmd.PrintErrf("Turning on %s, and waiting for the routers to agree on weights.\n", scheme)
			for i, site := range f.Sites {
				if err := os.WriteFile(site.Router.ConfigPath, []byte(f.Config(i, fmt.Sprintf("balance.scheme = %q", scheme))), 0o600); err != nil {
					return err
				}
				if _, err := api.Call[api.Result](ctx, site.Router.API, http.MethodPost, "/reload", nil); err != nil {
					return err
				}
			}
			if err := f.Await(ctx); err != nil {
				return err
			}
		}
		cmd.PrintErrf("Sending the worst traffic for %s.\n", scheme)
		if d.Schemes[string(scheme)], err = measureScheme(cmd, f, scheme, packets); err != nil {
			return err
		}
	}
	return nil
}

func measureScheme(cmd *cobra.Command, f *fabriclab.Fabric, scheme plan.Scheme, packets int) (o demoOutcome, err error) {
	t := f.Topology
	p, err := plan.Solve(cmd.Context(), t, scheme)
	if err != nil {
		return o, err
	}
	matrix := p.CriticalMatrix
	if p.Weights != nil {
		// Every full matrix is critical for two-phase routing, so take the one that hurt ECMP.
		ecmp, err := plan.Solve(cmd.Context(), t, plan.ECMP)
		if err != nil {
			return o, err
		}
		matrix = ecmp.CriticalMatrix
	}
	matrix = slices.DeleteFunc(slices.Clone(matrix), func(d plan.Demand) bool { return d.From == d.To })
	planned, err := p.LinkLoads(cmd.Context(), matrix)
	if err != nil {
		return o, err
	}
	m, err := f.Measure(cmd.Context(), matrix, packets)
	if err != nil {
		return o, err
	}
	o.Sent, o.Delivered = m.Sent, m.Delivered
	for i, l := range t.Links {
		link := demoLink{t.Routers[l.From].Name, t.Routers[l.To].Name, planned[i] / l.Capacity, m.Loads[i] / l.Capacity}
		o.Links, o.Planned, o.Measured = append(o.Links, link), max(o.Planned, link.Planned), max(o.Measured, link.Measured)
	}
	slices.SortStableFunc(o.Links, func(a, b demoLink) int { return cmp.Compare(b.Measured, a.Measured) })
	return o, nil
}

func printFabricDemo(w io.Writer, d fabricDemo) {
	const shown = 6
	fmt.Fprintf(w, "The busiest links of %s under the worst traffic, as multiples of their capacity:\n", d.Topology)
	for _, scheme := range demoSchemes {
		o := d.Schemes[string(scheme)]
		fmt.Fprintf(w, "\n%s, %d of %d packets delivered\tPLANNED\tMEASURED\n", scheme, o.Delivered, o.Sent)
		for _, l := range o.Links[:min(shown, len(o.Links))] {
			fmt.Fprintf(w, "  %s > %s\t%.3f\t%.3f\n", l.From, l.To, l.Planned, l.Measured)
		}
	}
	ecmp, balanced := d.Schemes[string(plan.ECMP)], d.Schemes[string(plan.LBECR)]
	fmt.Fprintf(w, "\nBalancing leaves the busiest link %.2f times less loaded (planned: %.2f).\n", ecmp.Measured/balanced.Measured, ecmp.Planned/balanced.Planned)
}
