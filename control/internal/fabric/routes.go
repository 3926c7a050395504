package fabric

import (
	"bytes"
	"net/netip"
	"slices"

	"carom/control/internal/ospf"
)

// OSPF and BGP give their routes to every router. Of other routes, such as static
// ones or another daemon's, each router lists its own, to find those that all have.

// MaxListedRoutes bounds the list of one router.
const MaxListedRoutes = 1024

// Way is where a router sends the packets of a route.
type Way uint8

// The ways.
const (
	Onward   Way = 1 + iota // into the fabric
	Attached                // to a subnet of its own
	Gateway                 // to a router behind one of its edges
)

// Route is an entry of a router's list.
type Route struct {
	Prefix netip.Prefix
	Way    Way
}

const routeIs6 = 0x80

// EncodeRoutes returns the body of the LSA.
func EncodeRoutes(routes []Route) []byte {
	data := []byte{version, 0, 0, 0}
	for _, r := range routes {
		kind, bits := byte(r.Way), r.Prefix.Bits()
		if r.Prefix.Addr().Is6() {
			kind |= routeIs6
		}
		data = append(data, kind, byte(bits))
		data = append(data, r.Prefix.Addr().AsSlice()[:(bits+7)/8]...)
	}
	return data
}

// decodeRoutes reads up to the padding, the limit, or the first entry that makes no sense.
func decodeRoutes(data []byte) (routes []Route) {
	if len(data) < 4 || data[0] != version {
		return nil
	}
	for data = data[4:]; len(data) >= 2 && len(routes) < MaxListedRoutes; {
		way, bits, address := Way(data[0]&^routeIs6), int(data[1]), make([]byte, 4, 16)
		if data[0]&routeIs6 != 0 {
			address = address[:16]
		}
		end := 2 + (bits+7)/8
		if way < Onward || way > Gateway || bits > 8*len(address) || end > len(data) {
			break
		}
		copy(address, data[2:end])
		addr, _ := netip.AddrFromSlice(address)
		routes, data = append(routes, Route{netip.PrefixFrom(addr, bits).Masked(), way}), data[end:]
	}
	return routes
}

// SameRoutes reports whether SharedRoutes gives the same for two models.
func (m *Model) SameRoutes(o *Model) bool {
	return o != nil && slices.EqualFunc(m.Nodes, o.Nodes, func(a, b Node) bool {
		return a.ID == b.ID && a.bounces() == b.bounces() && bytes.Equal(a.routes, b.routes)
	})
}

// SharedRoutes returns the prefixes that every possible intermediate lists, each
// with its one egress router, or else 0. A prefix is left out if one router sends
// it to a gateway and another elsewhere, since a detour could then change where it goes.
func (m *Model) SharedRoutes() map[netip.Prefix]ospf.ID {
	type tally struct {
		routers, exits int
		gateway        bool
		last, exit     ospf.ID
	}
	tallies, routers := map[netip.Prefix]tally{}, 0
	for _, n := range m.Nodes {
		if !n.bounces() {
			continue
		}
		routers++
		for _, r := range decodeRoutes(n.routes) {
			t := tallies[r.Prefix]
			if t.routers > 0 && t.last == n.ID {
				continue
			}
			t.routers, t.last, t.gateway = t.routers+1, n.ID, t.gateway || r.Way == Gateway
			if r.Way != Onward {
				t.exits, t.exit = t.exits+1, n.ID
			}
			tallies[r.Prefix] = t
		}
	}
	shared := map[netip.Prefix]ospf.ID{}
	for prefix, t := range tallies {
		if t.routers == routers && t.exits == 1 {
			shared[prefix] = t.exit
		} else if t.routers == routers && !t.gateway {
			shared[prefix] = 0
		}
	}
	return shared
}

// Egresses returns the prefixes of an area that leave it at the same router whoever
// routes them. Our own best exit is not enough, since another router's may differ.
// announcers gives those of the summaries and external routes, and is called only if there are any.
func Egresses(s ospf.Snapshot, announcers func() map[netip.Prefix][]ospf.ID) map[netip.Prefix]ospf.ID {
	inside := map[netip.Prefix][]ospf.ID{}
	for _, r := range s.Routers {
		for _, stub := range r.Stubs {
			inside[stub.Prefix] = append(inside[stub.Prefix], r.ID)
		}
	}
	for _, n := range s.Networks {
		inside[n.Prefix] = append(inside[n.Prefix], n.Routers...)
	}
	var outside map[netip.Prefix][]ospf.ID
	egresses := map[netip.Prefix]ospf.ID{}
	for _, route := range s.Routes {
		routers := inside[route.Prefix]
		if route.Type != ospf.IntraArea {
			if outside == nil {
				outside = announcers()
			}
			routers = outside[route.Prefix]
		}
		exit := route.Exits[0]
		another := func(id ospf.ID) bool { return id != exit }
		if exit != s.Self && len(routers) > 0 && !slices.ContainsFunc(slices.Concat(routers, route.Exits), another) {
			egresses[route.Prefix] = exit
		}
	}
	return egresses
}
