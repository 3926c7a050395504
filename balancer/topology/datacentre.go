package topology

import (
	"fmt"
	"math"
	"strconv"
)

func fatTree(b *builder) {
	ports := b.number("ports", 4, 2)
	half := ports / 2
	pods, servers := b.number("pods", ports, 1), b.number("servers", half, 1)
	if ports%2 != 0 {
		b.failf("ports=%d must be even", ports)
	}
	if pods > ports {
		b.failf("pods=%d must be at most ports, %d", pods, ports)
	}
	if !b.fits(half*half+pods*ports, pods*half*ports) {
		return
	}
	edge, aggregation, core := b.layer("edge", pods*half, servers, 0), b.layer("agg", pods*half, 0, 1), b.layer("core", half*half, 0, 2)
	for a := range pods * half {
		for port := range half {
			b.join(edge+a/half*half+port, aggregation+a, 1)
			b.join(aggregation+a, core+a%half*half+port, 1)
		}
	}
}

// multiRootTree joins every root to every branch, and each branch to its leaves.
func multiRootTree(b *builder) {
	roots, branches, leaves := b.number("roots", 2, 1), b.number("branches", 4, 1), b.number("leaves", 2, 1)
	uplink, servers := b.number("uplink", 1, 1), b.number("servers", 1, 1)
	if !b.fits(roots+branches*(1+leaves), branches*(roots+leaves)) {
		return
	}
	leaf, branch, root := b.layer("edge", branches*leaves, servers, 0), b.layer("agg", branches, 0, 1), b.layer("core", roots, 0, 2)
	for i := range branches {
		for j := range leaves {
			b.join(leaf+i*leaves+j, branch+i, 1)
		}
		for j := range roots {
			b.join(branch+i, root+j, float64(uplink))
		}
	}
}

func mesh(b *builder) {
	grid(b, b.number("dim", 2, 1), b.number("size", 4, 2), func(i, j, _ int) bool { return j == i+1 })
}

func torus(b *builder) {
	grid(b, b.number("dim", 2, 1), b.number("size", 4, 2), func(i, j, size int) bool { return j == i+1 || j-i == size-1 })
}

func everyPair(_, _, _ int) bool { return true }

func hypercube(b *builder) { grid(b, b.number("dim", 3, 1), 2, everyPair) }

func flattenedButterfly(b *builder) {
	grid(b, b.number("dim", 3, 1), b.number("radix", 2, 2), everyPair)
}

// grid joins routers that differ in one coordinate, i < j, if joined says so.
func grid(b *builder, dimensions, size int, joined func(i, j, size int) bool) {
	count, servers := power(size, dimensions), b.number("servers", 1, 1)
	if !b.fits(count, 0) {
		return
	}
	columns := power(size, (dimensions+1)/2)
	for r := range count {
		b.add("r"+strconv.Itoa(r), servers, float64(r%columns), float64(r/columns))
		for stride := 1; stride < count; stride *= size {
			j := r / stride % size
			for i := range j {
				if joined(i, j, size) {
					b.join(r-(j-i)*stride, r, 1)
					cable := b.Links[len(b.Links)-2:]
					cable[0].Port, cable[1].Port = stride, stride // ports go by dimension
				}
			}
		}
		if !b.fits(count, len(b.Links)/2) {
			return
		}
	}
}

// dragonfly has a*h+1 fully meshed groups of a routers, with one cable between
// each two groups.
func dragonfly(b *builder) {
	a, h, servers := b.number("a", 2, 1), b.number("h", 2, 1), b.number("servers", 1, 1)
	groups := a*h + 1
	wiring := b.parameters["wiring"]
	if wiring != "" && wiring != "absolute" && wiring != "relative" {
		b.failf("wiring=%s must be absolute or relative", wiring)
	}
	if !b.fits(groups*a, groups*a*(a-1+h)/2) {
		return
	}
	gateway := func(from, to int) int {
		port := to
		if wiring == "relative" {
			port = (to - from - 1 + groups) % groups
		} else if to > from {
			port--
		}
		return from*a + port/h
	}
	for g := range groups {
		for i := range a {
			y, x := math.Sincos(2 * math.Pi * float64(g*(a+1)+i) / float64(groups*(a+1)))
			r := b.add(fmt.Sprintf("g%dr%d", g, i), servers, x, y)
			for other := g * a; other < r; other++ {
				b.join(other, r, 1)
			}
		}
		for other := range g {
			b.join(gateway(other, g), gateway(g, other), 1)
		}
	}
}

// bcube has n^(k+1) servers, which relay traffic and so are routers here.
func bcube(b *builder) {
	n, k, servers := b.number("n", 4, 2), b.number("k", 1, 0), b.number("servers", 1, 1)
	count := power(n, k+1)
	if !b.fits(count+(k+1)*count/n, (k+1)*count) {
		return
	}
	b.layer("server", count, servers, 0)
	for level := range k + 1 {
		first, stride := b.layer(fmt.Sprintf("sw%d-", level), count/n, 0, level+1), power(n, level)
		for s := range count {
			b.join(s, first+s/(stride*n)*stride+s%stride, 1)
		}
	}
}

// dcell builds each level from t+1 cells of t servers, and joins server j-1 of
// cell i to server i of cell j for all i < j.
func dcell(b *builder) {
	n, k, servers := b.number("n", 4, 2), b.number("k", 1, 0), b.number("servers", 1, 1)
	count := n
	for level := 0; level < k && count <= MaxRouters; level++ {
		count *= count + 1
	}
	if !b.fits(count+count/n, 0) {
		return
	}
	for s := range count {
		y, x := math.Sincos(2 * math.Pi * (float64(s) + 0.5) / float64(count))
		b.add("server"+strconv.Itoa(s), servers, x, y)
	}
	for cell := range count / n {
		y, x := math.Sincos(2 * math.Pi * (float64(cell) + 0.5) / float64(count/n))
		sw := b.add("sw"+strconv.Itoa(cell), 0, 1.4*x, 1.4*y)
		for s := range n {
			b.join(cell*n+s, sw, 1)
		}
	}
	for t := n; t < count; t *= t + 1 {
		for base := 0; base < count; base += t * (t + 1) {
			for j := range t + 1 {
				for i := range j {
					b.join(base+i*t+j-1, base+j*t+i, 1)
				}
			}
		}
	}
}
