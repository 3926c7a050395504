package plan

import (
	"errors"
	"fmt"

	"carom/balancer/internal/graph"
)

// The reasons why a valid topology may have no plan.
var (
	ErrNoTraffic      = errors.New("there is no traffic to plan for: one router needs an ingress demand and another an egress demand")
	ErrUnreachable    = errors.New("the network is partitioned")
	ErrNoIntermediate = errors.New("no router that may be an intermediate is connected to all the demands")
)

// network is a routing with its demands.
type network struct {
	*routing
	hose
	intermediates []int32
	// pairs is nil unless some pairs have detours of their own.
	pairs pairs
}

func newNetwork(r *routing, scheme Scheme) (*network, error) {
	n := &network{routing: r}
	var sources, sinks []int32
	for i, node := range r.Nodes {
		n.send, n.receive = append(n.send, node.Ingress), append(n.receive, node.Egress)
		if node.Ingress > 0 {
			sources = append(sources, int32(i))
		}
		if node.Egress > 0 {
			sinks = append(sinks, int32(i))
		}
	}
	if len(sources) == 0 || len(sinks) == 0 || len(sources)+len(sinks) == 2 && sources[0] == sinks[0] {
		return nil, ErrNoTraffic
	}
	if err := n.connects(sources, sinks); err != nil {
		return nil, err
	}
	for i, node := range r.Nodes {
		self := []int32{int32(i)}
		if scheme.twoPhase() && !node.NoIntermediate && !node.Segment && n.connects(sources, self) == nil && n.connects(self, sinks) == nil {
			n.intermediates = append(n.intermediates, int32(i))
		}
	}
	if scheme.twoPhase() && len(n.intermediates) == 0 {
		return nil, ErrNoIntermediate
	}
	return n, nil
}

func (r *routing) connects(sources, sinks []int32) error {
	for _, to := range sinks {
		for _, from := range sources {
			if !r.reaches(from, to) {
				return fmt.Errorf("%w: %q cannot reach %q", ErrUnreachable, r.Nodes[from].Name, r.Nodes[to].Name)
			}
		}
	}
	return nil
}

func (n *network) equalWeights() []float64 {
	weights := make([]float64, len(n.Nodes))
	for _, k := range n.intermediates {
		weights[k] = 1 / float64(len(n.intermediates))
	}
	return weights
}

// stretches returns, for each intermediate, the mean cost of the paths through
// it over that of the direct paths. Pairs count by the product of their demands.
func (n *network) stretches() []float64 {
	through, direct := make([]float64, len(n.Nodes)), 0.0
	sent, received := sum(n.send), sum(n.receive)
	for d, t := range n.to {
		arriving := float64(n.receive[d] * (sent - n.send[d]))
		for i, distance := range t.distance {
			if distance == graph.Unreachable {
				continue
			}
			cost := float64(distance)
			through[d] += float64(cost * n.send[i] * (received - n.receive[i]))
			through[i] += float64(cost * arriving)
			direct += float64(cost * n.send[i] * n.receive[d])
		}
	}
	return scaled(through, 1/direct)
}
