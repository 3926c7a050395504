package demo

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/api"
	"carom/internal/lab/fabriclab"
)

// Outcome is what one matrix did. Loads are in units of link capacity, when the hosts send at the matrix's rates.
type Outcome struct {
	Scheme   plan.Scheme `json:"scheme"`
	Planned  float64     `json:"planned_busiest"`
	Measured float64     `json:"measured_busiest"`
	// Hops is the mean number of links that a packet crossed.
	Hops      float64 `json:"hops"`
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

// Trial sends traffic through a fabric, and compares its loads with the planner's.
type Trial struct {
	fabric   *fabriclab.Fabric
	topology *topology.Topology
	// links has the fabric's index of each link that is not cut.
	links []int
	plan  *plan.Plan
}

// TopologyOf returns a fabric's routers, without their links.
func TopologyOf(f *fabriclab.Fabric) *topology.Topology {
	t := &topology.Topology{}
	for _, r := range f.Network.Routers {
		t.Routers = append(t.Routers, topology.Router{Name: r.Name, Ingress: r.Ingress, Egress: r.Egress, NoIntermediate: r.NoIntermediate})
	}
	return t
}

// NewTrial plans the scheme that the fabric's first router runs now, on the cables that are whole.
func NewTrial(ctx context.Context, f *fabriclab.Fabric) (*Trial, error) {
	cut, err := f.Cut()
	if err != nil {
		return nil, err
	}
	t := &Trial{fabric: f, topology: TopologyOf(f)}
	for i, s := range f.Sites {
		t.topology.Routers[i].Name = s.ID.String() // routers break ties by their IDs
	}
	for i, l := range f.Network.Links {
		if !slices.Contains(cut, i) {
			t.links = append(t.links, i)
			t.topology.Links = append(t.topology.Links, topology.Link{From: l.From, To: l.To, Cost: l.Cost, Capacity: l.Capacity, Cable: f.Ports[i]})
		}
	}
	scheme := plan.ECMP
	status, err := api.Get[api.Balance](ctx, f.Sites[0].Router.API, "/balance")
	if err != nil && !strings.Contains(err.Error(), "balancing is off") {
		return nil, err
	}
	if len(status.Areas) > 0 && status.Areas[0].State != "advising" && status.Areas[0].Scheme != "" {
		scheme = plan.Scheme(status.Areas[0].Scheme)
	}
	if scheme == plan.LBPair {
		t.plan, err = plan.SolvePairs(ctx, t.topology, status.Headroom)
	} else {
		t.plan, err = plan.Solve(ctx, t.topology, scheme)
	}
	if errors.Is(err, plan.ErrUnreachable) {
		err = errors.Join(err, errors.New("mend a cable with `carom lab mend`"))
	}
	return t, err
}

// Worst returns the matrix within the demands that loads some link most.
func (t *Trial) Worst() []plan.Demand { return t.plan.CriticalMatrix }

// Uniform returns the matrix in which each router divides its ingress among the
// others by their egress, scaled down if some egress cannot take that.
func (t *Trial) Uniform() (matrix []plan.Demand) {
	routers, egress := t.topology.Routers, 0.0
	for _, r := range routers {
		egress += r.Egress
	}
	received, excess := make([]float64, len(routers)), 1.0
	for from, source := range routers {
		for to, sink := range routers {
			if from != to && source.Ingress > 0 && sink.Egress > 0 {
				rate := source.Ingress * sink.Egress / (egress - source.Egress)
				matrix = append(matrix, plan.Demand{From: from, To: to, Rate: rate})
				received[to] += rate
				excess = max(excess, received[to]/sink.Egress)
			}
		}
	}
	for i := range matrix {
		matrix[i].Rate /= excess
	}
	return matrix
}

// Run sends a matrix.
func (t *Trial) Run(ctx context.Context, matrix []plan.Demand, traffic fabriclab.Traffic) (Outcome, error) {
	matrix = slices.DeleteFunc(slices.Clone(matrix), func(d plan.Demand) bool { return d.From == d.To || d.Rate == 0 })
	if len(matrix) == 0 {
		return Outcome{}, errors.New("the matrix sends nothing between routers")
	}
	planned, err := t.plan.LinkLoads(ctx, matrix)
	if err != nil {
		return Outcome{}, err
	}
	demands, total := make([]fabriclab.Demand, len(matrix)), 0.0
	for i, d := range matrix {
		demands[i] = fabriclab.Demand(d)
		total += d.Rate
	}
	traffic.Idle = time.Second // the period of the routers' hellos
	m, err := t.fabric.Send(ctx, demands, traffic)
	if err != nil {
		return Outcome{}, err
	}
	o, sites := Outcome{Scheme: t.plan.Scheme, Sent: m.Sent, Delivered: m.Delivered}, t.fabric.Sites
	for i, l := range t.topology.Links {
		load := m.Loads[t.links[i]]
		link := Link{sites[l.From].Name, sites[l.To].Name, planned[i] / l.Capacity, load / l.Capacity}
		o.Links = append(o.Links, link)
		o.Planned, o.Measured = max(o.Planned, link.Planned), max(o.Measured, link.Measured)
		o.Hops += load / total
	}
	slices.SortStableFunc(o.Links, func(a, b Link) int { return cmp.Compare(b.Measured, a.Measured) })
	return o, nil
}
