package demo

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
)

// Outcome is one scheme under the matrix that is worst for it. Loads are in
// units of link capacity, when each router sends its whole demand.
type Outcome struct {
	Planned   float64 `json:"planned_busiest"`
	Measured  float64 `json:"measured_busiest"`
	Sent      int     `json:"sent"`
	Delivered int     `json:"delivered"`
	Links     []Link  `json:"links"` // the busiest first
}

// Link is the load of one link.
type Link struct {
	From     string  `json:"from"`
	To       string  `json:"to"`
	Planned  float64 `json:"planned"`
	Measured float64 `json:"measured"`
}

// Schemes are those that RunFabric compares, in order.
var Schemes = []plan.Scheme{plan.ECMP, plan.LBECR}

// StartFabric builds a topology in a new lab, which the caller closes, and waits for it to converge.
func StartFabric(ctx context.Context, t *topology.Topology, settings string, log io.Writer) (f *fabriclab.Fabric, err error) {
	network := fabriclab.Network{Cables: t.Cables()}
	for _, r := range t.Routers {
		network.Routers = append(network.Routers, fabriclab.Router{Name: r.Name, Ingress: r.Ingress, Egress: r.Egress, Segment: r.Segment})
	}
	for _, l := range t.Links {
		network.Links = append(network.Links, fabriclab.Link{From: l.From, To: l.To, Cost: l.Cost, Capacity: l.Capacity})
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	if f, err = fabriclab.Build(l, network); err == nil {
		fmt.Fprintf(log, "Starting %d routers, and waiting for OSPF.\n", len(f.Sites))
		err = f.Start(ctx, self, settings)
	}
	if err == nil {
		err = f.Await(ctx)
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return f, nil
}

// RunFabric sends each scheme the traffic that is worst for it.
func RunFabric(ctx context.Context, t *topology.Topology, packets int, log io.Writer) (map[string]Outcome, error) {
	f, err := StartFabric(ctx, t, "", log)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	outcomes := map[string]Outcome{}
	for _, scheme := range Schemes {
		if scheme != plan.ECMP {
			fmt.Fprintf(log, "Turning on %s, and waiting for the routers to agree on weights.\n", scheme)
			for i, site := range f.Sites {
				if err := os.WriteFile(site.Router.ConfigPath, []byte(f.Config(i, fmt.Sprintf("balance.scheme = %q", scheme))), 0o600); err != nil {
					return nil, err
				}
				if _, err := api.Call[api.Result](ctx, site.Router.API, http.MethodPost, "/reload", nil); err != nil {
					return nil, err
				}
			}
			if err := f.Await(ctx); err != nil {
				return nil, err
			}
		}
		fmt.Fprintf(log, "Sending the worst traffic for %s.\n", scheme)
		if outcomes[string(scheme)], err = measure(ctx, f, t, scheme, packets); err != nil {
			return nil, err
		}
	}
	return outcomes, nil
}

func measure(ctx context.Context, f *fabriclab.Fabric, t *topology.Topology, scheme plan.Scheme, packets int) (o Outcome, err error) {
	p, err := plan.Solve(ctx, t, scheme)
	if err != nil {
		return o, err
	}
	matrix := p.CriticalMatrix
	if p.Weights != nil {
		// Every full matrix is critical for two-phase routing, so take the one that hurt ECMP.
		ecmp, err := plan.Solve(ctx, t, plan.ECMP)
		if err != nil {
			return o, err
		}
		matrix = ecmp.CriticalMatrix
	}
	matrix = slices.DeleteFunc(slices.Clone(matrix), func(d plan.Demand) bool { return d.From == d.To })
	planned, err := p.LinkLoads(ctx, matrix)
	if err != nil {
		return o, err
	}
	demands := make([]fabriclab.Demand, len(matrix))
	for i, d := range matrix {
		demands[i] = fabriclab.Demand(d)
	}
	m, err := f.Measure(ctx, demands, packets)
	if err != nil {
		return o, err
	}
	o.Sent, o.Delivered = m.Sent, m.Delivered
	for i, l := range t.Links {
		link := Link{t.Routers[l.From].Name, t.Routers[l.To].Name, planned[i] / l.Capacity, m.Loads[i] / l.Capacity}
		o.Links, o.Planned, o.Measured = append(o.Links, link), max(o.Planned, link.Planned), max(o.Measured, link.Measured)
	}
	slices.SortStableFunc(o.Links, func(a, b Link) int { return cmp.Compare(b.Measured, a.Measured) })
	return o, nil
}
