package prioritytrie

import (
	"carom/fib"
	"carom/fib/internal/family"
)

// The trie is rebuilt when deletes have lifted more ordinary nodes than
// rebuildFloor plus one node in rebuildShare, which keeps the cost of
// rebuilding constant for each update.
const (
	rebuildFloor = 16
	rebuildShare = 16
)

func (t *trie) Get(p family.Prefix) fib.Group {
	for at, depth := t.root.Load(), 0; at != 0 && depth <= p.Bits; depth++ {
		if meta := t.Words[at+metaWord]; int(uint8(meta>>lengthShift)) == p.Bits && t.read(at).Addr == p.Addr {
			return fib.Group(meta)
		}
		at = t.Words[at+family.Bit(p.Addr, depth)]
	}
	return fib.NoRoute
}

func (t *trie) Add(p family.Prefix, group fib.Group) bool {
	if t.Full() {
		return false
	}
	t.publish(t.insert(t.root.Load(), 0, route{Prefix: p, group: group}))
	return true
}

func (t *trie) Replace(p family.Prefix, group fib.Group) {
	t.publish(t.change(t.root.Load(), 0, p, group))
}

func (t *trie) Remove(p family.Prefix) {
	t.publish(t.change(t.root.Load(), 0, p, fib.NoRoute))
	if t.lifted > rebuildFloor+t.nodes/rebuildShare {
		t.rebuild()
	}
}

func (t *trie) publish(root uint32) {
	t.root.Store(root)
	t.writes++
	t.Collect()
}

// insert carries a route down in one pass. The route takes the node at its own
// depth, or a priority node that covers it, and what was there travels on.
func (t *trie) insert(at uint32, depth int, r route) uint32 {
	r.priority = r.Bits > depth
	if at == 0 {
		return t.write(&node{route: r}, depth)
	}
	n := t.take(at, depth)
	if r.Bits == depth || n.priority && r.Bits > n.Bits && n.Contains(r.Addr) {
		n.route, r = r, n.route
	}
	side := family.Bit(r.Addr, depth)
	n.child[side] = t.insert(n.child[side], depth+1, r)
	return t.write(&n, depth)
}

// change gives a prefix a new group, or removes it if that is NoRoute.
func (t *trie) change(at uint32, depth int, p family.Prefix, group fib.Group) uint32 {
	n := t.take(at, depth)
	switch {
	case n.Prefix != p:
		side := family.Bit(p.Addr, depth)
		n.child[side] = t.change(n.child[side], depth+1, p, group)
	case group == fib.NoRoute:
		return t.lift(n.child, depth)
	default:
		n.group = group
	}
	return t.write(&n, depth)
}

// lift fills an emptied node from one of its children, and so on down. A route
// keeps its kind, so a child with priority is the better one to lift.
func (t *trie) lift(child [2]uint32, depth int) uint32 {
	side := 0
	if child[0] == 0 || child[1] != 0 && t.Words[child[0]+metaWord]&priorityFlag == 0 {
		side = 1
	}
	if child[side] == 0 {
		return 0
	}
	below := t.take(child[side], depth+1)
	child[side] = t.lift(below.child, depth+1)
	return t.write(&node{below.route, child}, depth)
}

// rebuild makes the trie anew, with priority for every node above its depth.
func (t *trie) rebuild() {
	routes := t.drain(t.root.Load(), 0, make([]route, 0, t.nodes))
	t.publish(t.build(routes, 0))
}

func (t *trie) drain(at uint32, depth int, routes []route) []route {
	if at == 0 {
		return routes
	}
	n := t.take(at, depth)
	return t.drain(n.child[1], depth+1, t.drain(n.child[0], depth+1, append(routes, n.route)))
}

// build gives a node the route of its own depth, or else the longest one.
func (t *trie) build(routes []route, depth int) uint32 {
	if len(routes) == 0 {
		return 0
	}
	for i := 1; i < len(routes) && routes[0].Bits != depth; i++ {
		if routes[i].Bits == depth || routes[i].Bits > routes[0].Bits {
			routes[0], routes[i] = routes[i], routes[0]
		}
	}
	n, rest, zeros := node{route: routes[0]}, routes[1:], 0
	n.priority = n.Bits > depth
	for i := range rest {
		if family.Bit(rest[i].Addr, depth) == 0 {
			rest[zeros], rest[i] = rest[i], rest[zeros]
			zeros++
		}
	}
	n.child = [2]uint32{t.build(rest[:zeros], depth+1), t.build(rest[zeros:], depth+1)}
	return t.write(&n, depth)
}
