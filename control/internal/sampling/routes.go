package sampling

import (
	"context"
	"net/netip"
	"time"

	"carom/dataplane"
	"carom/internal/traffic/sample"
)

// record is a sample with what the router knows of its ends.
type record struct {
	*sample.Sample
	headers
	// from and to are the routes to its source and its destination.
	from, to route
	nextHop  netip.Addr
}

// route has an invalid prefix if there is none.
type route struct {
	prefix netip.Prefix
	// path is the AS path of a route from BGP.
	path []uint32
}

// origin returns the AS that the route starts in, or 0.
func (r route) origin() uint32 {
	if len(r.path) == 0 {
		return 0
	}
	return r.path[len(r.path)-1]
}

// peer returns the AS that the route was learned from, or 0.
func (r route) peer() uint32 {
	if len(r.path) == 0 {
		return 0
	}
	return r.path[0]
}

const (
	// maxPaths bounds the AS paths that are remembered, and pathAge is for how long.
	maxPaths = 1 << 16
	pathAge  = 30 * time.Second
	// pathWait bounds how long samples wait for a speaker in another process.
	pathWait = 200 * time.Millisecond
)

// router adds the routes to samples.
type router struct {
	Needs
	paths   map[netip.Prefix][]uint32
	pathsAt time.Time
	// neighbors has the addresses of each MAC address, as of neighborsAt.
	neighbors   map[neighbor]netip.Addr
	known       map[dataplane.NextHop]dataplane.MAC
	neighborsAt time.Time
}

type neighbor struct {
	ifindex int
	mac     dataplane.MAC
	is4     bool
}

// describe leaves out the samples that are no IP packets.
func (r *router) describe(ctx context.Context, samples []sample.Sample) []record {
	r.refresh()
	records, missing := make([]record, 0, len(samples)), map[netip.Prefix]bool{}
	routeTo := func(addr netip.Addr) (found route, gateways []netip.Addr) {
		prefix, isBGP, gateways := r.Route(addr)
		if _, known := r.paths[prefix]; isBGP && !known {
			missing[prefix] = true
		}
		return route{prefix: prefix}, gateways
	}
	for i := range samples {
		h, ok := readHeaders(samples[i].Frame(), samples[i].Length)
		if !ok {
			continue
		}
		next := record{Sample: &samples[i], headers: h}
		var gateways []netip.Addr
		next.from, _ = routeTo(h.source)
		next.to, gateways = routeTo(h.destination)
		next.nextHop = r.nextHop(&next, gateways)
		records = append(records, next)
	}
	r.fetchPaths(ctx, missing)
	for i := range records {
		records[i].from.path, records[i].to.path = r.paths[records[i].from.prefix], r.paths[records[i].to.prefix]
	}
	return records
}

func (r *router) refresh() {
	if len(r.paths) > maxPaths || time.Since(r.pathsAt) > pathAge {
		r.paths, r.pathsAt = map[netip.Prefix][]uint32{}, time.Now()
	}
	// A neighbour that has just been resolved is in the very next samples.
	r.known = r.State().Neighbors
	if time.Since(r.neighborsAt) < time.Second {
		return
	}
	r.neighbors, r.neighborsAt = map[neighbor]netip.Addr{}, time.Now()
	for next, mac := range r.known {
		r.neighbors[neighbor{next.Ifindex, mac, next.Addr.Is4()}] = next.Addr
	}
}

// nextHop finds the neighbour that a packet left for. One MAC address can have several addresses, so the route's own come first.
func (r *router) nextHop(of *record, gateways []netip.Addr) netip.Addr {
	if of.Out == 0 {
		return netip.Addr{}
	}
	for _, addr := range append(gateways, of.destination) {
		if mac, ok := r.known[dataplane.NextHop{Ifindex: of.Out, Addr: addr}]; ok && mac == of.NextMAC {
			return addr
		}
	}
	return r.neighbors[neighbor{of.Out, of.NextMAC, of.destination.Is4()}]
}

func (r *router) fetchPaths(ctx context.Context, missing map[netip.Prefix]bool) {
	if len(missing) == 0 {
		return
	}
	var prefixes []netip.Prefix
	for prefix := range missing {
		prefixes, r.paths[prefix] = append(prefixes, prefix), nil
	}
	ctx, cancel := context.WithTimeout(ctx, pathWait)
	defer cancel()
	r.ASPaths(ctx, prefixes, func(prefix netip.Prefix, path []uint32) { r.paths[prefix] = path })
}
