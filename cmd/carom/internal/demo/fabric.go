package demo

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
)

// Comparison is one scheme under the matrix that is worst for it, and under uniform traffic.
type Comparison struct {
	Outcome
	Uniform Outcome `json:"uniform"`
}

// Schemes are those that RunFabric compares, in order.
var Schemes = []plan.Scheme{plan.ECMP, plan.LBECR, plan.LBPair}

// tunnelMTU lets a link carry a full-size packet inside a tunnel.
const tunnelMTU = 1500 + 32

// StartFabric builds a topology in a new lab, which the caller closes, and waits for it to converge.
// The settings must have balance.scheme.
func StartFabric(ctx context.Context, t *topology.Topology, settings string, log io.Writer) (f *fabriclab.Fabric, err error) {
	network := fabriclab.Network{Cables: t.Cables(), IPv6: true, MTU: tunnelMTU}
	for _, r := range t.Routers {
		network.Routers = append(network.Routers, fabriclab.Router{
			Name: r.Name, Ingress: r.Ingress, Egress: r.Egress, Segment: r.Segment, NoIntermediate: r.NoIntermediate,
		})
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

// FabricOptions say how RunFabric sends.
type FabricOptions struct {
	Traffic fabriclab.Traffic
	// Page, unless it is nil, shows the fabric. RunFabric then scales the topology's rates down,
	// and sends each matrix at its own rates for Duration.
	Page     *Page
	Duration time.Duration
}

// RunFabric sends each scheme the traffic that is worst for it, and uniform traffic.
func RunFabric(ctx context.Context, t *topology.Topology, o FabricOptions, log io.Writer) (map[string]Comparison, error) {
	if o.Page != nil {
		if err := slowDown(ctx, t); err != nil {
			return nil, err
		}
	}
	f, err := StartFabric(ctx, t, o.Page.SchemeSetting(string(Schemes[0])), log)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	o.Page.Show(f, log)
	results := map[string]Comparison{}
	for i, scheme := range Schemes {
		if i > 0 {
			fmt.Fprintf(log, "Turning on %s, and waiting for the routers to agree on weights.\n", scheme)
			if err := switchTo(ctx, f, o.Page.SchemeSetting(string(scheme))); err != nil {
				return nil, err
			}
		}
		fmt.Fprintf(log, "Sending the worst traffic for %s, and then uniform traffic.\n", scheme)
		trial, err := NewTrial(ctx, f)
		if err != nil {
			return nil, err
		}
		var c Comparison
		if c.Outcome, err = o.send(ctx, trial, trial.Worst()); err != nil {
			return nil, err
		}
		if c.Uniform, err = o.send(ctx, trial, trial.Uniform()); err != nil {
			return nil, err
		}
		results[string(scheme)] = c
	}
	return results, nil
}

func (o FabricOptions) send(ctx context.Context, trial *Trial, matrix []plan.Demand) (Outcome, error) {
	if o.Page == nil {
		return trial.Run(ctx, matrix, o.Traffic)
	}
	return trial.Run(ctx, matrix, paced(o.Traffic, matrix, o.Duration.Seconds()))
}

func switchTo(ctx context.Context, f *fabriclab.Fabric, settings string) error {
	for i, site := range f.Sites {
		if err := os.WriteFile(site.Router.ConfigPath, []byte(f.Config(i, settings)), 0o600); err != nil {
			return err
		}
		if _, err := api.Call[api.Result](ctx, site.Router.API, http.MethodPost, "/reload", nil); err != nil {
			return err
		}
	}
	return f.Await(ctx)
}
