// Package randomnet makes seeded random networks for tests.
package randomnet

import (
	"fmt"
	"math/rand/v2"

	"carom/balancer/topology"
)

// Shape says which features a network has.
type Shape struct {
	Routers    int
	EqualCosts bool
	Unbalanced bool // total ingress differs from total egress
	Segments   int
}

// New returns a connected network with parallel links, and with costs,
// capacities and demands that differ by router and by direction.
func New(seed uint64, shape Shape) *topology.Topology {
	random := rand.New(rand.NewPCG(seed, 0))
	t, n := &topology.Topology{}, shape.Routers
	for i := range n {
		t.Routers = append(t.Routers, topology.Router{Name: fmt.Sprint("r", i), NoIntermediate: i > 0 && random.IntN(5) == 0})
	}
	for i := range n {
		from, to, rate := i, i+1, float64(1+random.IntN(30))/7
		if i > 0 {
			from, to = random.IntN(n), random.IntN(n)
		}
		t.Routers[from].Ingress += rate
		if shape.Unbalanced {
			rate = float64(1+random.IntN(30)) / 7
		}
		t.Routers[to].Egress += rate
	}
	link := func(from, to int) {
		l := topology.Link{From: from, To: to, Cost: 1, Capacity: float64(1+random.IntN(40)) / 3, Cable: fmt.Sprint(len(t.Links) / 2)}
		if t.Routers[from].Segment {
			l.Cost = 0
		} else if !shape.EqualCosts {
			l.Cost += random.Uint32N(3)
		}
		t.Links = append(t.Links, l)
	}
	cable := func(a, b int) { link(a, b); link(b, a) }
	for i := 1; i < n; i++ {
		cable(i, random.IntN(i))
	}
	for range n/2 + random.IntN(n) {
		a := random.IntN(n)
		cable(a, (a+1+random.IntN(n-1))%n)
	}
	for s := range shape.Segments {
		t.Routers = append(t.Routers, topology.Router{Name: fmt.Sprint("lan", s), Segment: true})
		for _, r := range random.Perm(n)[:min(n, 4)] {
			cable(r, n+s)
		}
	}
	return t
}

// Shuffled returns the same network with its routers and links in another
// order, and the new index of each router and link.
func Shuffled(seed uint64, t *topology.Topology) (shuffled *topology.Topology, routers, links []int) {
	random := rand.New(rand.NewPCG(seed, 1))
	routers, links = random.Perm(len(t.Routers)), random.Perm(len(t.Links))
	shuffled = &topology.Topology{Routers: make([]topology.Router, len(routers)), Links: make([]topology.Link, len(links))}
	for i, r := range t.Routers {
		shuffled.Routers[routers[i]] = r
	}
	for i, l := range t.Links {
		l.From, l.To = routers[l.From], routers[l.To]
		shuffled.Links[links[i]] = l
	}
	return shuffled, routers, links
}
