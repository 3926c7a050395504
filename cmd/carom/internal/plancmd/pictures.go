package plancmd

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"

	"carom/balancer/energy"
	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/text/chart"
)

func networkPicture(t *topology.Topology, title, caption string) chart.Network {
	picture := chart.Network{Title: title, Caption: caption}
	for _, r := range t.Routers {
		picture.Nodes = append(picture.Nodes, chart.Node{Name: r.Name, X: r.X, Y: r.Y, Placed: r.Placed})
	}
	return picture
}

func loadPicture(argument string, t *topology.Topology, p *plan.Plan) chart.Network {
	caption := "Utilisation under the critical matrix at the guaranteed rate. Each half of a line shows the traffic that leaves that end."
	picture := networkPicture(t, fmt.Sprintf("%s: %s guarantees %s", filepath.Base(argument), p.Scheme, planRate(p.Throughput)), caption)
	if p.Weights != nil {
		picture.Caption += " Discs show weights."
		heaviest := slices.Max(p.Weights)
		for k, weight := range p.Weights {
			picture.Nodes[k].Size = weight / heaviest
		}
	}
	picture.Legend = []chart.Key{
		{Stroke: chart.Stroke{Colour: "#c9d3dc", Width: 1.2}, Label: "under 25%"},
		{Stroke: chart.Stroke{Colour: "#7fb8dc", Width: 1.6}, Label: "25 to 50%"},
		{Stroke: chart.Stroke{Colour: "#2a7ab9", Width: 2}, Label: "50 to 75%"},
		{Stroke: chart.Stroke{Colour: "#eda12b", Width: 2.4}, Label: "75 to 100%"},
		{Stroke: chart.Stroke{Colour: "#c4161c", Width: 3.4}, Label: "full"},
	}
	for i, l := range t.Links {
		utilisation := p.Loads[i] / l.Capacity / p.Utilisation
		picture.Arcs = append(picture.Arcs, chart.Arc{From: l.From, To: l.To, Stroke: picture.Legend[min(4, int(4*utilisation+1e-5))].Stroke,
			Note: fmt.Sprintf("%s: %s", endsOf(t, i), planPercent(utilisation))})
	}
	slices.SortStableFunc(picture.Arcs, func(a, b chart.Arc) int { return cmp.Compare(a.Stroke.Width, b.Stroke.Width) })
	return picture
}

func sleepPicture(argument string, t *topology.Topology, method energy.Method, p *energy.Plan) chart.Network {
	picture := networkPicture(t, fmt.Sprintf("%s: %s sleeps %d of %d directed links", filepath.Base(argument), method, len(p.Asleep), len(t.Links)),
		fmt.Sprintf("Guaranteed throughput %s before, %s after. Each half of a line shows the link that leaves that end.",
			planRate(p.Before.Throughput), planRate(p.After.Throughput)))
	picture.Legend = []chart.Key{
		{Stroke: chart.Stroke{Colour: "#2a7ab9", Width: 1.8}, Label: "awake"},
		{Stroke: chart.Stroke{Colour: "#eda12b", Width: 1.6, Dashed: true}, Label: "asleep one way"},
		{Stroke: chart.Stroke{Colour: "#c4161c", Width: 1.4, Dashed: true}, Label: "whole cable asleep"},
	}
	state := make([]int, len(t.Links))
	for _, l := range p.Asleep {
		state[l] = 1
	}
	for _, l := range slices.Concat(p.Cables...) {
		state[l] = 2
	}
	for i, l := range t.Links {
		key := picture.Legend[state[i]]
		picture.Arcs = append(picture.Arcs, chart.Arc{From: l.From, To: l.To, Stroke: key.Stroke, Note: fmt.Sprintf("%s: %s", endsOf(t, i), key.Label)})
	}
	return picture
}
