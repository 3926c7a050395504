package plan

import (
	"context"
	"math"
	"slices"

	"carom/balancer/internal/parallel"
	"carom/balancer/plan/internal/transport"
)

// crossing says that a share of one pair's traffic crosses a link.
type crossing struct {
	from, to int32
	share    float64
}

// matcher finds the heaviest traffic for one link at a time.
type matcher struct {
	*network
	tracer    *tracer
	crossings []crossing
	largest   []float64 // each source's greatest share
	shortest  []float64 // for collectPairs: each pair's share under ECMP
}

func (n *network) newMatcher() *matcher {
	return &matcher{network: n, tracer: n.newTracer(), largest: make([]float64, len(n.Nodes))}
}

// newMatchers returns one for each worker.
func (n *network) newMatchers() []*matcher {
	matchers := make([]*matcher, parallel.Workers)
	for i := range matchers {
		matchers[i] = n.newMatcher()
	}
	return matchers
}

// mayExceed tries two cheap bounds on a link's utilisation. If neither is within
// floor, the link's crossings are ready for shape and match.
func (m *matcher) mayExceed(link int32, floor float64) bool {
	enough, bound := floor*m.Capacity[link], 0.0
	for d := range m.to {
		if t := &m.to[d]; m.receive[d] > 0 && t.uses.Has(link) {
			bound += float64(m.receive[d] * m.split(t, link))
		}
	}
	return (bound > enough || m.pairs != nil) && m.collect(link) > enough
}

// shape hashes a link's matching problem without regard to who is who, by colour
// refinement. That determines the optimum of its linear program, so of all the
// links of one shape, as in a torus, only one needs matching.
func (m *matcher) shape(link int32) uint64 {
	n := int32(len(m.Nodes))
	colours := make([]uint64, 2*n) // the sources, then the destinations
	for _, c := range m.crossings {
		colours[c.from], colours[n+c.to] = mix(1, m.send[c.from]), mix(2, m.receive[c.to])
	}
	for classes := 0; ; {
		next := slices.Clone(colours)
		for _, c := range m.crossings {
			next[c.from] += mix(colours[n+c.to], c.share)
			next[n+c.to] += mix(colours[c.from], c.share)
		}
		colours = slices.Clone(next)
		slices.Sort(next)
		shape := mix(0, m.Capacity[link])
		for _, colour := range next {
			shape = mix(shape+colour, 0)
		}
		before := classes
		if classes = len(slices.Compact(next)); classes == before {
			return shape
		}
	}
}

// pooled returns the crossings as a table, in which sources with the same shares act as one, and so do destinations.
func (m *matcher) pooled() (sources, sinks *pools, shares [][]float64) {
	sourceKeys, sinkKeys := make([]uint64, len(m.Nodes)), make([]uint64, len(m.Nodes))
	for _, c := range m.crossings {
		sourceKeys[c.from] += mix(uint64(c.to), c.share)
		sinkKeys[c.to] += mix(uint64(c.from), c.share)
	}
	sources, sinks = pool(sourceKeys, m.send), pool(sinkKeys, m.receive)
	shares = make([][]float64, len(sources.totals))
	for i := range shares {
		shares[i] = make([]float64, len(sinks.totals))
	}
	for _, c := range m.crossings {
		shares[sources.class[c.from]][sinks.class[c.to]] = c.share
	}
	return sources, sinks, shares
}

// match returns a link's worst case. Its matrix holds only pairs that cross it.
func (m *matcher) match(ctx context.Context, link int32) worstCase {
	sources, sinks, shares := m.pooled()
	load, flows := transport.Maximise(ctx, shares, sources.totals, sinks.totals)
	worst, noise := worstCase{utilisation: load / m.Capacity[link], link: link}, m.noise()
	for i, row := range flows {
		for j, flow := range row {
			for flow > noise && shares[i][j] > 0 && len(sources.members[i]) > 0 && len(sinks.members[j]) > 0 {
				from, to := sources.members[i][0], sinks.members[j][0]
				rate := min(flow, sources.left[from], sinks.left[to])
				worst.matrix = append(worst.matrix, Demand{from, to, rate})
				sources.take(i, rate, noise)
				sinks.take(j, rate, noise)
				flow -= rate
			}
		}
	}
	return worst
}

// collect lists the pairs that cross a link, and returns a bound on its load.
func (m *matcher) collect(link int32) float64 {
	if m.pairs != nil {
		return m.collectPairs(link)
	}
	m.crossings = m.crossings[:0]
	clear(m.largest)
	bySinks := 0.0
	for d, demand := range m.receive {
		if demand == 0 {
			continue
		}
		largest := 0.0
		for _, node := range m.tracer.upstream(link, d) {
			if share := m.tracer.share[node]; m.send[node] > 0 {
				m.crossings = append(m.crossings, crossing{node, int32(d), share})
				largest, m.largest[node] = max(largest, share), max(m.largest[node], share)
			}
		}
		bySinks += float64(demand * largest)
	}
	return min(bySinks, dot(m.send, m.largest))
}

// mix hashes a key and a value with the finaliser of SplitMix64. It rounds off
// the value's last 12 bits, which depend on the order of a sum.
func mix(key uint64, value float64) uint64 {
	x := (math.Float64bits(value)+1<<11)>>12 + (key+1)*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// pools groups the nodes that have the same key, unless it is zero.
type pools struct {
	class   []int
	members [][]int // those with demand left
	totals  []float64
	left    []float64
}

func pool(keys []uint64, demands []float64) *pools {
	p := &pools{class: make([]int, len(keys)), left: append([]float64(nil), demands...)}
	classes := map[uint64]int{}
	for node, key := range keys {
		if key == 0 {
			continue
		}
		c, known := classes[key]
		if !known {
			c = len(classes)
			classes[key], p.members, p.totals = c, append(p.members, nil), append(p.totals, 0)
		}
		p.class[node], p.members[c] = c, append(p.members[c], node)
		p.totals[c] += demands[node]
	}
	return p
}

// take spends some of the demand of a class's first member.
func (p *pools) take(class int, rate, noise float64) {
	node := p.members[class][0]
	if p.left[node] -= rate; p.left[node] <= noise {
		p.members[class] = p.members[class][1:]
	}
}
