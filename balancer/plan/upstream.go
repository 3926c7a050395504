package plan

// tracer finds whose traffic crosses a link by walking upstream from it. That
// takes the place of a table of links by sources by destinations.
type tracer struct {
	*routing
	share   []float64
	pending []int32    // each node's next hops that are not yet summed
	feeders [][2]int32 // each node's range of links
	links   []int32
	nodes   []int32
}

func (r *routing) newTracer() *tracer {
	n := len(r.Nodes)
	return &tracer{routing: r, share: make([]float64, n), pending: make([]int32, n), feeders: make([][2]int32, n)}
}

// upstream returns the nodes whose traffic to d crosses a link. Until the next
// call, share holds the part of each one's traffic that does.
func (tr *tracer) upstream(link int32, d int) []int32 {
	t := &tr.to[d]
	if !t.uses.Has(link) {
		return nil
	}
	nodes, links := append(tr.nodes[:0], tr.From[link]), tr.links[:0]
	for i := 0; i < len(nodes); i++ {
		node, first := nodes[i], len(links)
		tr.share[node] = 0
		if t.fed.Has(node) {
			for _, l := range tr.In[node] {
				if t.uses.Has(l) {
					links = append(links, l)
					if tr.pending[tr.From[l]]++; tr.pending[tr.From[l]] == 1 {
						nodes = append(nodes, tr.From[l])
					}
				}
			}
		}
		tr.feeders[node] = [2]int32{int32(first), int32(len(links))}
	}
	nodes = nodes[:1]
	tr.share[nodes[0]] = tr.split(t, link)
	for i := 0; i < len(nodes); i++ {
		node := nodes[i]
		for _, l := range links[tr.feeders[node][0]:tr.feeders[node][1]] {
			from := tr.From[l]
			tr.share[from] += float64(tr.share[node] * tr.split(t, l))
			if tr.pending[from]--; tr.pending[from] == 0 {
				nodes = append(nodes, from)
			}
		}
	}
	tr.nodes, tr.links = nodes, links
	return nodes
}

// row returns a link's utilisation if all traffic took each intermediate in turn.
func (tr *tracer) row(link int32, h hose) []float64 {
	row := make([]float64, len(tr.Nodes))
	for d := range row {
		for _, node := range tr.upstream(link, d) {
			row[d] += float64(h.send[node] * tr.share[node])
			row[node] += float64(h.receive[d] * tr.share[node])
		}
	}
	for k := range row {
		row[k] /= tr.Capacity[link]
	}
	return row
}

// worstHose returns the totals within h that load a link most under two-phase
// routing, and that load. It matters only when h is not balanced.
func (tr *tracer) worstHose(link int32, h hose, weights []float64) (hose, float64) {
	b := tr.shares(link, h, weights)
	worst := hose{heaviest(h.send, b.source, h.total()), heaviest(h.receive, b.destination, h.total())}
	return worst, b.load(worst)
}

// shares returns the part of each source's traffic that crosses a link in the
// first phase, and the part of each destination's that does in the second.
func (tr *tracer) shares(link int32, h hose, weights []float64) budget {
	b := newBudget(len(weights))
	for d := range weights {
		if weights[d] == 0 && h.receive[d] == 0 {
			continue
		}
		for _, node := range tr.upstream(link, d) {
			b.source[node] += float64(weights[d] * tr.share[node])
			b.destination[d] += float64(weights[node] * tr.share[node])
		}
	}
	return b
}
