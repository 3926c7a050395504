package balancing

import (
	"fmt"

	"carom/control/internal/fabric"
	"carom/control/internal/ospf"
	"carom/internal/api"
)

// asMeasured returns the area with its sleeping links, and with this router's loads as they are now.
func (a *balancedArea) asMeasured() *fabric.Model {
	m := fabric.BuildAwake(a.snapshot)
	m.Nodes[m.Self].Loads = a.loads
	return m
}

// linkName is the same for a link in every model of its area.
type linkName struct {
	from, to string
	data     ospf.ID
}

func nameOf(m *fabric.Model, link int) linkName {
	l := m.Links[link]
	return linkName{m.Routers[l.From].Name, m.Routers[l.To].Name, m.Edges[link].Data}
}

func (a *balancedArea) links(m *fabric.Model) []api.BalancedLink {
	planned := map[linkName]int{}
	var guaranteed, ecmp []float64
	if s := a.solution; s != nil {
		guaranteed, ecmp = s.Loads, s.ECMP.Loads
		for l := range s.Model.Links {
			planned[nameOf(s.Model, l)] = l
		}
	}
	links := []api.BalancedLink{}
	for l := range m.Links {
		name := nameOf(m, l)
		link := api.BalancedLink{
			From: name.from, To: name.to, Address: name.data.Addr(), Capacity: m.Links[l].Capacity,
			Asleep: m.StateOf(l) == fabric.Asleep,
		}
		load := func(loads []float64) *float64 {
			if at, ok := planned[name]; ok && loads != nil {
				return new(loads[at])
			} else if link.Asleep {
				return new(0.0)
			}
			return nil
		}
		link.Guaranteed, link.ECMP = load(guaranteed), load(ecmp)
		if local := m.Edges[l].Local; local != nil {
			link.Interface = local.Interface
		}
		if rate, known := m.Measured(l); known {
			link.Measured = new(float64(rate))
		}
		links = append(links, link)
	}
	return links
}

func edgesOf(m *fabric.Model) []api.BalancedEdge {
	edges := []api.BalancedEdge{}
	for i, r := range m.Routers {
		edge := api.BalancedEdge{Router: m.Nodes[i].ID.Addr(), Ingress: r.Ingress, Egress: r.Egress}
		if loads := m.Nodes[i].Loads; loads != nil && m.Nodes[i].Demand != nil {
			edge.MeasuredIngress, edge.MeasuredEgress = new(float64(loads.Ingress)), new(float64(loads.Egress))
		}
		if r.Ingress+r.Egress > 0 {
			edges = append(edges, edge)
		}
	}
	return edges
}

// overloads names the edges and links of the whole area that carry too much.
func overloads(area api.BalancedArea) (warnings []string) {
	for _, e := range area.Edges {
		if e.MeasuredIngress != nil && (*e.MeasuredIngress > overDemand*e.Ingress || *e.MeasuredEgress > overDemand*e.Egress) {
			warnings = append(warnings, fmt.Sprintf("router %s carries more than its demands, so the guarantee does not hold", e.Router))
		}
	}
	for _, l := range area.Links {
		if l.Measured != nil && *l.Measured > overCapacity*l.Capacity {
			warnings = append(warnings, fmt.Sprintf("link %s > %s carries %.0f%% of its capacity", l.From, l.To, 100**l.Measured/l.Capacity))
		}
	}
	return warnings
}
