package offline

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"carom/balancer/topology"
	"carom/fib"
	"carom/internal/tables/algorithms"
)

// MaxFailureRouters bounds the topologies that MeasureFailure takes.
const MaxFailureRouters = 1024

// Failure is what one router's failure and return write to the tables of some others.
type Failure struct {
	Failed  string     `json:"failed"`
	Routers []Observer `json:"routers"`
}

// Observer is one of those routers.
type Observer struct {
	Router string `json:"router"`
	// Place is "near", "cut off" or "far".
	Place string `json:"place"`
	// Routes counts the routes that change, and Writes each algorithm's stores.
	Routes Events            `json:"routes"`
	Writes map[string]Events `json:"writes"`
}

// Events has a count for each step of the experiment.
type Events struct {
	Start   uint64 `json:"start"`
	Failure uint64 `json:"failure"`
	Return  uint64 `json:"return"`
}

const (
	nobody      = -1
	unreachable = math.MaxInt
)

// network is a topology in which each router has one subnet.
type network struct {
	*topology.Topology
	out [][]int // the links out of each router
}

// paths returns a router's cost to each other, and the links that its shortest paths there start with.
func (n network) paths(from, failed int) (costs []int, firstLinks [][]int) {
	costs, firstLinks = slices.Repeat([]int{unreachable}, len(n.Routers)), make([][]int, len(n.Routers))
	costs[from] = 0
	for queue := []int{from}; len(queue) > 0; {
		at := slices.MinFunc(queue, func(a, b int) int { return cmp.Compare(costs[a], costs[b]) })
		queue = slices.DeleteFunc(queue, func(r int) bool { return r == at })
		for _, l := range n.out[at] {
			to, cost, first := n.Links[l].To, costs[at]+int(n.Links[l].Cost), firstLinks[at]
			if at == from {
				first = []int{l}
			}
			if to == failed || cost > costs[to] {
				continue
			}
			if cost < costs[to] {
				costs[to], firstLinks[to], queue = cost, nil, append(queue, to)
			}
			firstLinks[to] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(firstLinks[to], first))))
		}
	}
	return costs, firstLinks
}

// mainland returns the largest part that a failure leaves, as a mark for each router.
func (n network) mainland(failed int) (largest []bool, size int) {
	seen := make([]bool, len(n.Routers))
	for start := range n.Routers {
		if seen[start] || start == failed {
			continue
		}
		costs, _ := n.paths(start, failed)
		part, count := make([]bool, len(costs)), 0
		for r, cost := range costs {
			if cost != unreachable {
				part[r], seen[r] = true, true
				count++
			}
		}
		if count > size {
			largest, size = part, count
		}
	}
	return largest, size
}

// weakest returns the router with the most links among those whose failure cuts off the fewest others, but some.
func (n network) weakest() (weakest int) {
	fewest := unreachable
	for r := range n.Routers {
		_, size := n.mainland(r)
		lost := cmp.Or(len(n.Routers)-1-size, len(n.Routers))
		if lost < fewest || lost == fewest && len(n.out[r]) > len(n.out[weakest]) {
			weakest, fewest = r, lost
		}
	}
	return weakest
}

// observers chooses the nearest and the farthest router that keep their way to the rest, and one that is cut off.
func (n network) observers(failed int) map[string]int {
	mainland, _ := n.mainland(failed)
	costs, _ := n.paths(failed, nobody)
	chosen := map[string]int{}
	keep := func(place string, r, sign int) {
		if old, ok := chosen[place]; !ok || sign*costs[r] < sign*costs[old] {
			chosen[place] = r
		}
	}
	for r, router := range n.Routers {
		switch {
		case r == failed || router.Segment:
		case mainland[r]:
			keep("near", r, 1)
			keep("far", r, -1)
		default:
			keep("cut off", r, 1)
		}
	}
	return chosen
}

// MeasureFailure starts a network, fails a router and brings it back, as figure 3-19 of Maksić's
// thesis does. Without a name, it fails a router that cuts off another, if there is one.
func MeasureFailure(t *topology.Topology, name string, fibs []string) (result Failure, _ error) {
	if len(t.Routers) < 2 || len(t.Routers) > MaxFailureRouters {
		return result, fmt.Errorf("the topology has %d routers, and needs 2 to %d", len(t.Routers), MaxFailureRouters)
	}
	n := network{t, make([][]int, len(t.Routers))}
	for l, link := range t.Links {
		n.out[link.From] = append(n.out[link.From], l)
	}
	failed := slices.IndexFunc(t.Routers, func(r topology.Router) bool { return r.Name == name })
	if name == "" {
		failed = n.weakest()
	} else if failed < 0 {
		return result, fmt.Errorf("the topology has no router %q", name)
	}
	result.Failed = t.Routers[failed].Name
	observers := n.observers(failed)
	var errs []error
	for _, place := range []string{"near", "cut off", "far"} {
		r, ok := observers[place]
		if !ok {
			continue
		}
		o := Observer{Router: t.Routers[r].Name, Place: place, Writes: map[string]Events{}}
		for _, algorithm := range fibs {
			var err error
			o.Routes, o.Writes[algorithm], err = n.replay(r, failed, algorithm)
			errs = append(errs, err)
		}
		result.Routers = append(result.Routers, o)
	}
	return result, errors.Join(errs...)
}

// replay takes one router's table through the three steps.
func (n network) replay(router, failed int, algorithm string) (routes, writes Events, _ error) {
	table, err := algorithms.New(algorithm, fib.Options{})
	if err != nil {
		return routes, writes, err
	}
	defer table.Close()
	groups := map[string]fib.Group{}
	step := func(failed int) (changed, stores uint64) {
		before := table.Stats().IPv4.Writes
		costs, firstLinks := n.paths(router, failed)
		for to, cost := range costs {
			subnet, group := netip.PrefixFrom(fib.Addr4(10<<24+to<<8).Addr(), 24), fib.NoRoute
			if key := fmt.Sprint(firstLinks[to]); cost != unreachable && !n.Routers[to].Segment {
				groups[key] = cmp.Or(groups[key], fib.Group(len(groups)+1))
				group = groups[key]
			}
			if table.Get(subnet) == group {
				continue
			}
			changed++
			if group == fib.NoRoute {
				table.Delete(subnet)
			} else {
				err = errors.Join(err, table.Insert(subnet, group))
			}
		}
		return changed, table.Stats().IPv4.Writes - before
	}
	routes.Start, writes.Start = step(nobody)
	routes.Failure, writes.Failure = step(failed)
	routes.Return, writes.Return = step(nobody)
	return routes, writes, err
}
