package harness

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
)

// Fabric is a topology of live routers.
type Fabric struct {
	*fabriclab.Fabric
	Topology *topology.Topology
	T        testing.TB
	Routers  []*Router
}

// BuildFabric joins so many routers, each with a host, by cables of cost 10.
func BuildFabric(t testing.TB, routers int, cables ...[2]int) *Fabric {
	t.Helper()
	return BuildFabricWith(t, routers, func(*fabriclab.Network) {}, cables...)
}

// BuildFabricWith lets the caller change the network's demands, capacities and settings first.
func BuildFabricWith(t testing.TB, routers int, edit func(*fabriclab.Network), cables ...[2]int) *Fabric {
	t.Helper()
	planned, network := &topology.Topology{}, fabriclab.Network{}
	for i := range routers {
		name := fmt.Sprint("198.18.0.", i+1)
		planned.Routers = append(planned.Routers, topology.Router{Name: name, Ingress: 1, Egress: 1})
		network.Routers = append(network.Routers, fabriclab.Router{Name: name, Ingress: 1, Egress: 1})
	}
	for i, c := range cables {
		for _, ends := range [][2]int{c, {c[1], c[0]}} {
			planned.Links = append(planned.Links, topology.Link{From: ends[0], To: ends[1], Cost: 10, Capacity: 1, Cable: fmt.Sprint(i)})
			network.Links = append(network.Links, fabriclab.Link{From: ends[0], To: ends[1], Cost: 10, Capacity: 1})
		}
	}
	network.Cables = planned.Cables()
	edit(&network)
	for i, r := range network.Routers {
		planned.Routers[i].Ingress, planned.Routers[i].Egress = r.Ingress, r.Egress
	}
	for i, l := range network.Links {
		planned.Links[i].Capacity = l.Capacity
	}
	built, err := fabriclab.Build(labtest.New(t), network)
	Check(t, err)
	return &Fabric{built, planned, t, make([]*Router, routers)}
}

// Measure sends one of the planner's matrices.
func (f *Fabric) Measure(ctx context.Context, matrix []plan.Demand, packets int) (fabriclab.Measurement, error) {
	var demands []fabriclab.Demand
	for _, d := range matrix {
		demands = append(demands, fabriclab.Demand(d))
	}
	return f.Fabric.Measure(ctx, demands, packets)
}

func (f *Fabric) StartSite(site int, settings string) {
	f.T.Helper()
	f.Routers[site] = StartRouter(f.T, f.Sites[site].Node, f.Config(site, settings))
	f.Sites[site].Router = f.Routers[site].Router
}

func (f *Fabric) StartAll(settings string) {
	f.T.Helper()
	for site := range f.Sites {
		f.StartSite(site, settings)
	}
	Check(f.T, f.Await(f.T.Context()))
}

func (f *Fabric) ReloadAll(settings string) {
	f.T.Helper()
	for site, r := range f.Routers {
		if r != nil {
			Check(f.T, r.Reload(f.Config(site, settings)))
		}
	}
}

func (f *Fabric) Addr(site int) string { return f.Sites[site].HostAddr.String() }

// MatchesPlan sends a permutation, and compares every link's load with the planner's.
func (f *Fabric) MatchesPlan(scheme plan.Scheme) {
	f.T.Helper()
	p, err := plan.Solve(f.T.Context(), f.Topology, scheme)
	Check(f.T, err)
	var matrix []plan.Demand
	for i := range f.Sites {
		matrix = append(matrix, plan.Demand{From: i, To: (i + 2) % len(f.Sites), Rate: 1})
	}
	want, err := p.LinkLoads(f.T.Context(), matrix)
	Check(f.T, err)
	Eventually(f.T, func() error {
		const packets, ownPerSecond = 3000, 10
		began := time.Now()
		m, err := f.Measure(f.T.Context(), matrix, packets*len(matrix))
		Check(f.T, err)
		// A link also carries the routers' own packets, which add up while an emulated guest sends.
		own := ownPerSecond * time.Since(began).Seconds() / packets
		near := func(got, want float64) bool { return got > want-0.06 && got < want+0.06+own }
		return Expect(m.Delivered == m.Sent && slices.EqualFunc(m.Loads, want, near),
			"%s: %d of %d arrived, with loads\n%.2f, want\n%.2f", scheme, m.Delivered, m.Sent, m.Loads, want)
	})
}
