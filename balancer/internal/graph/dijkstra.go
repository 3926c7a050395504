package graph

import "math"

// Unreachable is the distance between nodes that no path joins.
const Unreachable = math.MaxInt64 / 2

// DistancesTo returns the cost from each node to the root, and the nodes that
// reach it, each after all of its next hops.
func (g *Graph) DistancesTo(root int32) (distance []int64, order []int32) {
	return g.dijkstra(root, g.In, g.From)
}

// DistancesFrom returns the cost from the root to each node.
func (g *Graph) DistancesFrom(root int32) []int64 {
	distance, _ := g.dijkstra(root, g.Out, g.To)
	return distance
}

func (g *Graph) dijkstra(root int32, links [][]int32, far []int32) ([]int64, []int32) {
	// A key packs the distance, the segment flag and the node. A segment is as
	// far as the routers behind it, and the flag makes it follow them.
	const nodeBits = 20
	distance, order := make([]int64, len(g.Nodes)), make([]int32, 0, len(g.Nodes))
	for i := range distance {
		distance[i] = Unreachable
	}
	distance[root] = 0
	queue := append(make(heap, 0, 64), int64(root))
	for len(queue) > 0 {
		key := queue.pop()
		node, cost := int32(key&(1<<nodeBits-1)), key>>(nodeBits+1)
		if cost > distance[node] {
			continue
		}
		order = append(order, node)
		for _, l := range links[node] {
			if next, total := far[l], cost+g.Cost[l]; total < distance[next] {
				distance[next] = total
				key := total<<(nodeBits+1) | int64(next)
				if g.Segment[next] {
					key |= 1 << nodeBits
				}
				queue.push(key)
			}
		}
	}
	return distance, order
}

// heap is a binary min-heap. container/heap would box every key.
type heap []int64

func (h *heap) push(key int64) {
	*h = append(*h, key)
	keys, i := *h, len(*h)-1
	for ; i > 0 && keys[(i-1)/2] > key; i = (i - 1) / 2 {
		keys[i] = keys[(i-1)/2]
	}
	keys[i] = key
}

func (h *heap) pop() int64 {
	keys, n := *h, len(*h)-1
	least, last, i := keys[0], keys[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && keys[child+1] < keys[child] {
			child++
		}
		if keys[child] >= last {
			break
		}
		keys[i], i = keys[child], child
	}
	keys[i], *h = last, keys[:n]
	return least
}
