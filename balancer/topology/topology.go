// Package topology describes networks for the planner. A topology comes from a
// generator, from a file, or is built in code by filling in the structs.
package topology

import (
	"errors"
	"fmt"
)

// Limits of a topology.
const (
	MaxRouters = 8192
	MaxLinks   = 1 << 19 // directed
	MaxCost    = 1<<24 - 1

	minRate, maxRate = 1e-9, 1e18
)

// Topology is a directed network. No result depends on the order of its slices,
// unless TiesByPort is set.
type Topology struct {
	Routers []Router
	Links   []Link
	// TiesByPort makes single-path schemes choose among equal next hops by the
	// router's lowest port, not by the neighbour's name.
	TiesByPort bool
}

// Router is a node of the network.
type Router struct {
	Name string // unique
	// Ingress and Egress bound the traffic that enters and leaves the network
	// here, in the unit of the links' capacities. Either may be zero.
	Ingress, Egress float64
	// NoIntermediate keeps two-phase traffic from bouncing off this router.
	NoIntermediate bool
	// Segment marks the pseudo-node of a broadcast segment. It has no demands
	// and is never an intermediate, and the links out of it cost zero. A router
	// that sends into it counts each next-hop router behind it as an ECMP member.
	Segment bool
	// X and Y place the router in pictures, if Placed is set.
	X, Y   float64
	Placed bool
}

// Link is one direction of a cable.
type Link struct {
	From, To int // indices of Routers
	Cost     uint32
	Capacity float64
	// Cable tells parallel cables apart: opposite links with the same Cable
	// form one. It may be empty; parallel links then pair in order of cost.
	Cable string
	// StayAwake forbids energy planning to put this link to sleep.
	StayAwake bool
	// Port ranks the links out of a router. Equal ones count in the order listed.
	Port int
}

// Validate returns the first reason why the topology cannot be planned.
func (t *Topology) Validate() error {
	if err := checkSize(len(t.Routers), len(t.Links)); err != nil {
		return err
	}
	if len(t.Routers) == 0 {
		return errors.New("the topology has no routers")
	}
	seen := make(map[string]bool, len(t.Routers))
	for _, r := range t.Routers {
		if err := r.validate(); err != nil {
			return err
		}
		if seen[r.Name] {
			return fmt.Errorf("two routers are named %q", r.Name)
		}
		seen[r.Name] = true
	}
	for i, l := range t.Links {
		if min(l.From, l.To) < 0 || max(l.From, l.To) >= len(t.Routers) {
			return fmt.Errorf("link %d joins routers %d and %d, but there are only %d", i, l.From, l.To, len(t.Routers))
		}
		if err := t.validateLink(l); err != nil {
			return err
		}
	}
	return nil
}

func checkSize(routers, links int) error {
	if routers > MaxRouters || links > MaxLinks {
		return fmt.Errorf("the topology is larger than the limit of %d routers and %d directed links", MaxRouters, MaxLinks)
	}
	return nil
}

func isRate(v float64) bool { return v >= minRate && v <= maxRate }

func (r Router) validate() error {
	if r.Name == "" {
		return errors.New("a router has no name")
	}
	for _, demand := range []float64{r.Ingress, r.Egress} {
		if demand != 0 && !isRate(demand) {
			return fmt.Errorf("router %q: demand %v must be 0, or from %g to %g", r.Name, demand, minRate, maxRate)
		}
		if demand != 0 && r.Segment {
			return fmt.Errorf("segment %q cannot have demands: give them to a router", r.Name)
		}
	}
	return nil
}

func (t *Topology) validateLink(l Link) error {
	from, to := t.Routers[l.From], t.Routers[l.To]
	var fault string
	switch {
	case l.From == l.To:
		fault = "its ends must differ"
	case from.Segment && to.Segment:
		fault = "two segments need a router between them"
	case from.Segment && l.Cost != 0:
		fault = fmt.Sprintf("cost %d must be 0 out of a segment", l.Cost)
	case !from.Segment && (l.Cost == 0 || l.Cost > MaxCost):
		fault = fmt.Sprintf("cost %d must be from 1 to %d", l.Cost, MaxCost)
	case !isRate(l.Capacity):
		fault = fmt.Sprintf("capacity %v must be from %g to %g", l.Capacity, minRate, maxRate)
	default:
		return nil
	}
	return fmt.Errorf("link from %q to %q: %s", from.Name, to.Name, fault)
}

// Without returns a copy that lacks the given links. The others keep their order.
func (t *Topology) Without(links []int) *Topology {
	gone := make(map[int]bool, len(links))
	for _, l := range links {
		gone[l] = true
	}
	rest := &Topology{Routers: append([]Router(nil), t.Routers...), TiesByPort: t.TiesByPort}
	for i, l := range t.Links {
		if !gone[i] {
			rest.Links = append(rest.Links, l)
		}
	}
	return rest
}

// join adds a cable of cost 1.
func (t *Topology) join(a, b int, capacity float64) {
	t.Links = append(t.Links, Link{From: a, To: b, Cost: 1, Capacity: capacity}, Link{From: b, To: a, Cost: 1, Capacity: capacity})
}
