package fabric

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// MaxCost is the cost of a link that takes traffic only as a last resort.
const MaxCost = math.MaxUint16

// Model is an area as the planner sees it. Routers with the same database
// build the same Topology.
type Model struct {
	topology.Topology
	// Nodes and Edges say more about the topology's routers and links.
	Nodes []Node
	Edges []Edge
	Self  int
	Terms plan.Terms
	index map[ospf.ID]int // of routers
}

// Node is a router or a broadcast segment.
type Node struct {
	ID     ospf.ID
	Demand *Demand // nil unless it runs Carom
	Energy *Energy
	Health *Health
	Loads  *Loads

	capacities map[ospf.ID]uint64
	stubs      []ospf.AreaStub
	routes     []byte // the body of its list
}

// Edge is a directed link.
type Edge struct {
	Data ospf.ID
	// Local is set for our own links.
	Local *ospf.LocalLink
	// Reverse is the index of the opposite link, or -1 if that is not certain.
	Reverse int
}

// Index returns the place of a router in the model.
func (m *Model) Index(id ospf.ID) (int, bool) {
	i, ok := m.index[id]
	return i, ok
}

// Build models the area as it is routed now.
func Build(s ospf.Snapshot) *Model { return build(s, false) }

// BuildAwake models the area as it would be with no link drained or asleep.
func BuildAwake(s ospf.Snapshot) *Model { return build(s, true) }

func build(s ospf.Snapshot, awake bool) *Model {
	m := &Model{index: map[ospf.ID]int{}}
	for i, r := range s.Routers {
		m.index[r.ID] = i
		m.Nodes = append(m.Nodes, Node{ID: r.ID, stubs: r.Stubs})
	}
	m.Self = m.index[s.Self]
	m.readOpaques(s.Opaques)
	for i, r := range s.Routers {
		m.Routers = append(m.Routers, m.Nodes[i].router(r))
	}
	segments := map[ospf.ID]int{}
	for _, n := range s.Networks {
		segments[n.ID] = len(m.Nodes)
		m.Nodes = append(m.Nodes, Node{ID: n.ID})
		m.Routers = append(m.Routers, topology.Router{Name: "segment " + n.ID.String(), Segment: true, NoIntermediate: true})
	}
	for from, r := range s.Routers {
		links := r.Links
		if awake {
			links = m.awakeLinks(from, links)
		}
		for _, l := range links {
			m.addLink(from, l, segments)
		}
	}
	m.pairLinks()
	m.fillCapacities()
	m.heedWishes()
	return m
}

func (m *Model) readOpaques(opaques []ospf.Opaque) {
	for _, o := range opaques {
		i, known := m.index[o.Router]
		if !known || o.ID != 0 {
			continue
		}
		switch o.Type {
		case TypeDemand:
			m.Nodes[i].Demand = decodeDemand(o.Data)
		case TypeCapacity:
			m.Nodes[i].capacities = decodeCapacities(o.Data)
		case TypeHealth:
			m.Nodes[i].Health = decodeHealth(o.Data)
		case TypeLoads:
			m.Nodes[i].Loads = decodeLoads(o.Data)
		case TypeRoutes:
			m.Nodes[i].routes = o.Data
		case TypeEnergy:
			m.Nodes[i].Energy = decodeEnergy(o.Data)
		}
	}
}

func (n *Node) router(r ospf.AreaRouter) topology.Router {
	router := topology.Router{Name: n.ID.String(), NoIntermediate: true}
	if n.Demand == nil {
		return router
	}
	router.Ingress, router.Egress = float64(n.Demand.Ingress), float64(n.Demand.Egress)
	reachable := slices.ContainsFunc(r.Stubs, func(s ospf.AreaStub) bool { return s.Prefix == netip.PrefixFrom(n.ID.Addr(), 32) })
	// A router that is starting or stopping has the highest cost on every link.
	inService := slices.ContainsFunc(r.Links, func(l ospf.AreaLink) bool { return l.Cost < MaxCost })
	router.NoIntermediate = !n.Demand.Bounces || !reachable || !inService
	return router
}

// awakeLinks restores the costs, and the links, that energy saving has taken.
func (m *Model) awakeLinks(from int, links []ospf.AreaLink) []ospf.AreaLink {
	if m.Nodes[from].Energy == nil {
		return links
	}
	links = slices.Clone(links)
	for _, own := range m.Nodes[from].Energy.Links {
		at := slices.IndexFunc(links, func(l ospf.AreaLink) bool {
			return l.Type != wire.LinkTransit && l.Data == own.Data && l.To == own.Neighbor
		})
		if at >= 0 {
			links[at].Cost = own.Cost
		} else if m.FarEnd(from, own) != nil {
			links = append(links, ospf.AreaLink{Type: wire.LinkPointToPoint, To: own.Neighbor, Cost: own.Cost, Data: own.Data})
		}
	}
	slices.SortStableFunc(links, func(a, b ospf.AreaLink) int { return cmp.Or(cmp.Compare(a.To, b.To), cmp.Compare(a.Data, b.Data)) })
	return links
}

// FarEnd returns the neighbour's account of one of a router's links, or nil if
// the neighbour is out of reach or gives none.
func (m *Model) FarEnd(router int, link EnergyLink) *EnergyLink {
	to, reachable := m.index[link.Neighbor]
	if !reachable || m.Nodes[to].Energy == nil {
		return nil
	}
	var found []*EnergyLink
	for i := range m.Nodes[to].Energy.Links {
		if far := &m.Nodes[to].Energy.Links[i]; far.Neighbor == m.Nodes[router].ID {
			if far.Data == link.NeighborData {
				return far
			}
			found = append(found, far)
		}
	}
	if len(found) == 1 && link.NeighborData == link.Neighbor { // unnumbered
		return found[0]
	}
	return nil
}

func (m *Model) addLink(from int, l ospf.AreaLink, segments map[ospf.ID]int) {
	to, known := m.index[l.To]
	if l.Type == wire.LinkTransit {
		to, known = segments[l.To]
	}
	if !known || to == from {
		return
	}
	link := topology.Link{From: from, To: to, Cost: uint32(max(l.Cost, 1)), Capacity: float64(m.Nodes[from].capacities[l.Data])}
	m.Links, m.Edges = append(m.Links, link), append(m.Edges, Edge{Data: l.Data, Local: l.Local, Reverse: -1})
	if l.Type == wire.LinkTransit {
		link.From, link.To, link.Cost = to, from, 0
		m.Edges[len(m.Edges)-1].Reverse = len(m.Edges)
		m.Links, m.Edges = append(m.Links, link), append(m.Edges, Edge{Data: l.Data, Reverse: len(m.Edges) - 1})
	}
}

// pairLinks finds the two directions of each cable, and names it. Parallel
// cables are told apart by their subnets.
func (m *Model) pairLinks() {
	between := map[[2]int][]int{}
	for i, l := range m.Links {
		between[[2]int{l.From, l.To}] = append(between[[2]int{l.From, l.To}], i)
	}
	for i, l := range m.Links {
		back := between[[2]int{l.To, l.From}]
		if len(back) > 1 || len(between[[2]int{l.From, l.To}]) > 1 {
			back = slices.DeleteFunc(slices.Clone(back), func(j int) bool { return !m.sameSubnet(i, j) })
		}
		if m.Edges[i].Reverse < 0 && len(back) == 1 && m.Edges[back[0]].Reverse < 0 {
			m.Edges[i].Reverse, m.Edges[back[0]].Reverse = back[0], i
		}
	}
	for i := range m.Links {
		first := i
		if j := m.Edges[i].Reverse; j >= 0 {
			first = min(i, j)
		}
		m.Links[i].Cable = fmt.Sprint(m.Nodes[m.Links[first].From].ID, " ", m.Edges[first].Data)
	}
}

func (m *Model) sameSubnet(i, j int) bool {
	a, b := m.Edges[i].Data.Addr(), m.Edges[j].Data.Addr()
	return slices.ContainsFunc(m.Nodes[m.Links[i].From].stubs, func(s ospf.AreaStub) bool { return s.Prefix.Contains(a) && s.Prefix.Contains(b) })
}

// fillCapacities gives a link that declares none the capacity of its other
// direction, or else the least in the area.
func (m *Model) fillCapacities() {
	least := math.Inf(1)
	for _, l := range m.Links {
		if l.Capacity > 0 {
			least = min(least, l.Capacity)
		}
	}
	if math.IsInf(least, 1) {
		least = 1
	}
	for i := range m.Links {
		if j := m.Edges[i].Reverse; m.Links[i].Capacity == 0 && j >= 0 {
			m.Links[i].Capacity = m.Links[j].Capacity
		}
		m.Links[i].Capacity = cmp.Or(m.Links[i].Capacity, least)
	}
}

// Same reports whether two models give the planner the same problem.
func (m *Model) Same(o *Model) bool {
	return o != nil && slices.Equal(m.Routers, o.Routers) && slices.Equal(m.Links, o.Links) && sameTerms(m.Terms, o.Terms)
}
