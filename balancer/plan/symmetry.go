package plan

import (
	"context"
	"math/rand/v2"
)

// partition is a set of links or of intermediates, in classes.
type partition [][]int32

func singletons(members []int32) partition {
	p := make(partition, len(members))
	for i := range members {
		p[i] = members[i : i+1]
	}
	return p
}

// refine splits each class where the values of its members differ.
func (p partition) refine(values []float64) partition {
	var finer partition
	for _, class := range p {
		own := make([]float64, len(class))
		for i, member := range class {
			own[i] = values[member]
		}
		var first float64
		for rank, i := range descending(own, -1) {
			if rank == 0 || own[i] < first*(1-1e-11) {
				finer, first = append(finer, nil), own[i]
			}
			finer[len(finer)-1] = append(finer[len(finer)-1], class[i])
		}
	}
	return finer
}

// spread shares each class's amount evenly among its members.
func (p partition) spread(amounts []float64, size int) []float64 {
	values := make([]float64, size)
	for c, class := range p {
		for _, member := range class {
			values[member] = amounts[c] / float64(len(class))
		}
	}
	return values
}

// means returns the mean value of each class.
func (p partition) means(values []float64) []float64 {
	means := make([]float64, len(p))
	for c, class := range p {
		for _, member := range class {
			means[c] += values[member]
		}
		means[c] /= float64(len(class))
	}
	return means
}

func (n *network) allLinks() []int32 {
	var links []int32
	for _, out := range n.Out {
		links = append(links, out...)
	}
	return links
}

// symmetries finds the classes of links and of intermediates that the linear
// program cannot tell apart, by colour refinement of its matrix. Some optimum
// is even within each class, so a fat-tree of any size becomes three columns.
// The matrix is never built: each round multiplies it by random class values.
func (n *network) symmetries(ctx context.Context, stretches []float64) (links, columns partition, err error) {
	source := rand.NewPCG(3, 4)
	random := func(p partition, size int) []float64 {
		amounts := make([]float64, len(p))
		for c := range amounts {
			amounts[c] = float64(1<<40 + source.Uint64()>>22)
		}
		return p.spread(amounts, size)
	}
	links, columns = partition{n.allLinks()}, partition{n.intermediates}.refine(stretches)
	for before := 0; len(columns) != before; {
		before = len(columns)
		loads, err := n.twoPhaseLoads(ctx, n.hose, random(columns, len(n.Nodes)))
		if err != nil {
			return nil, nil, err
		}
		links = links.refine(quotients(loads, n.Capacity))
		tolls, err := n.tolls(ctx, n.hose, quotients(random(links, len(n.To)), n.Capacity))
		if err != nil {
			return nil, nil, err
		}
		columns = columns.refine(tolls)
	}
	return links, columns, nil
}
