package fabric

import (
	"slices"

	"carom/control/internal/ospf"
)

// Loads is what a router has measured, in bit/s.
type Loads struct {
	// Ingress and Egress are the sums over its edge ports.
	Ingress, Egress uint64
	Links           []LinkRates
}

// LinkRates is a pair of rates in bit/s for a link, which Data names as the router-LSA does.
type LinkRates struct {
	Data ospf.ID
	// In comes from the far end, and Out goes there.
	In, Out uint64
}

type loadsWire struct {
	Version, _, _, _ uint8
	Ingress, Egress  uint64
}

// Encode returns the body of the LSA.
func (l Loads) Encode() []byte {
	return encode(loadsWire{Version: version, Ingress: l.Ingress, Egress: l.Egress}, l.Links)
}

func decodeLoads(data []byte) *Loads {
	w, links, ok := decode[loadsWire, LinkRates](data)
	if !ok {
		return nil
	}
	return &Loads{min(w.Ingress, maxRate), min(w.Egress, maxRate), boundRates(links)}
}

func boundRates(links []LinkRates) []LinkRates {
	for i := range links {
		links[i].In, links[i].Out = min(links[i].In, maxRate), min(links[i].Out, maxRate)
	}
	return links
}

// Near reports whether two measurements are too alike to be worth flooding.
func (l Loads) Near(o Loads) bool {
	const percent, trickle = 2, 1000
	near := func(a, b uint64) bool {
		return max(a, b)-min(a, b) <= max(max(a, b)/100*percent, trickle)
	}
	return near(l.Ingress, o.Ingress) && near(l.Egress, o.Egress) &&
		slices.EqualFunc(l.Links, o.Links, func(a, b LinkRates) bool {
			return a.Data == b.Data && near(a.In, b.In) && near(a.Out, b.Out)
		})
}

func (l *Loads) link(data ospf.ID) (LinkRates, bool) {
	for i := 0; l != nil && i < len(l.Links); i++ {
		if l.Links[i].Data == data {
			return l.Links[i], true
		}
	}
	return LinkRates{}, false
}

// Measured returns a link's load, as its sender reports it, or else its receiver.
func (m *Model) Measured(link int) (rate uint64, known bool) {
	l, edge := m.Links[link], m.Edges[link]
	if sent, ok := m.Nodes[l.From].Loads.link(edge.Data); ok {
		return sent.Out, true
	}
	if edge.Reverse < 0 {
		return 0, false
	}
	received, ok := m.Nodes[l.To].Loads.link(m.Edges[edge.Reverse].Data)
	return received.In, ok
}

// StateOf returns how far a link is towards sleep.
func (m *Model) StateOf(link int) LinkState {
	if e := m.Nodes[m.Links[link].From].Energy; e != nil {
		for _, own := range e.Links {
			if own.Data == m.Edges[link].Data {
				return own.State
			}
		}
	}
	return Awake
}
