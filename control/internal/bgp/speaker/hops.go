package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

// hop is a next hop that some paths of one source have.
type hop struct {
	rib.NextHop
	reach rib.Reach
	from  *source
	refs  int
	// movedAt is the source's round in which reach last changed.
	movedAt uint32
}

// hopsOfSource finds a source's hops by their addresses.
type hopsOfSource struct {
	byAddr map[netip.Addr]uint32
	// round grows when all paths have been chosen again.
	round uint32
}

// hopFor returns the hop for a path's next hop, with a reference for the caller to release.
// It is 0 for a prefix that we announce, and when an error says why the address is of no use.
func (s *Speaker) hopFor(from *source, addr netip.Addr) (uint32, error) {
	if id := from.hops.byAddr[addr]; id != 0 {
		s.retainHop(id)
		return id, nil
	}
	n := rib.NextHop{Addr: addr}
	var neighbor netip.Addr
	if from.peer != nil {
		neighbor = from.peer.Address
	}
	switch {
	case from.kind == Local && (!addr.IsValid() || addr.IsUnspecified()):
		return 0, nil
	case from.neighbor != nil && addr == from.peer.LocalAddress.WithZone(""): // RFC 4271, 6.3
		return 0, fmt.Errorf("next hop %s is our own address", addr)
	case addr.IsUnspecified() && neighbor.IsLinkLocalUnicast():
		n.Addr, n.Interface = neighbor.WithZone(""), neighbor.Zone()
	case addr.IsLinkLocalUnicast() && addr.Is6() && from.kind != Local:
		link, err := onlyLink(linksTo(s.host, neighbor))
		if err != nil {
			return 0, fmt.Errorf("next hop %s is link-local, and %w", addr, err)
		}
		n.Interface = link.Name
	case !addr.IsGlobalUnicast() && (!addr.IsLinkLocalUnicast() || addr.Is6()):
		return 0, fmt.Errorf("next hop %s is not a neighbour's address", addr)
	}
	n.Adjacent = addr == neighbor && from.neighbor != nil && from.neighbor.config.adjacent(from.kind)
	if from.hops.byAddr == nil {
		from.hops.byAddr = map[netip.Addr]uint32{}
	}
	id := s.hops.add(hop{NextHop: n, reach: s.Routes.Reach(n), from: from, refs: 1, movedAt: from.hops.round - 1})
	from.hops.byAddr[addr] = id
	return id, nil
}

func (s *Speaker) retainHop(id uint32) {
	if id != 0 && id != validFlow {
		s.hops.at(id).refs++
	}
}

func (s *Speaker) releaseHop(id uint32) {
	if id == 0 || id == validFlow {
		return
	}
	h := s.hops.at(id)
	h.refs--
	if h.refs > 0 {
		return
	}
	for _, addr := range [...]netip.Addr{h.Addr, netip.IPv6Unspecified(), netip.IPv4Unspecified()} {
		if h.from.hops.byAddr[addr] == id {
			delete(h.from.hops.byAddr, addr)
		}
	}
	s.hops.remove(id)
	s.routes = nil // they are known by the numbers of their hops
}

// resolveHops asks the RIB about every hop again, and has the paths of those that have moved chosen again.
func (s *Speaker) resolveHops() {
	for first, more := uint32(1), true; more; first += slice {
		s.mu.Lock()
		for id := first; id < first+slice && id <= s.hops.last; id++ {
			h := s.hops.at(id)
			if h.refs == 0 || h.from.state == dead {
				continue
			}
			if reach := s.Routes.Reach(h.NextHop); reach != h.reach {
				h.reach, h.movedAt = reach, h.from.hops.round
				s.moved[h.from] = true
			}
		}
		for from := range s.moved {
			s.chooseAgain(from)
		}
		clear(s.moved)
		more = first+slice <= s.hops.last
		s.mu.Unlock()
	}
}

// Unreachable returns the next hops of neighbours' paths that no route leads to. It may repeat some.
func (s *Speaker) Unreachable() (addrs []netip.Addr) {
	for first, more := uint32(1), true; more; first += slice {
		s.mu.Lock()
		for id := first; id < first+slice && id <= s.hops.last; id++ {
			h := s.hops.at(id)
			if h.refs > 0 && !h.reach.Reachable && h.from.kind != Local && h.from.state != dead {
				addrs = append(addrs, h.address())
			}
		}
		more = first+slice <= s.hops.last
		s.mu.Unlock()
	}
	return addrs
}

func (s *Speaker) chooseAgain(from *source) {
	if from.choosing != nil {
		from.choosing.dests.addAll(&from.dests)
		return
	}
	visit := func(dest uint32) {
		for _, p := range s.pathsTo(from.table, dest) {
			if p.source == from.id && p.hop != 0 && s.hops.at(p.hop).movedAt == from.hops.round {
				s.decide(from.table, dest, 0)
				return
			}
		}
	}
	from.choosing = s.start(&job{table: from.table, dests: from.dests.clone(), visit: visit, done: func() {
		from.choosing = nil
		from.hops.round++
	}})
}

// linksTo returns the links that an address is on.
func linksTo(host *kernel.Host, addr netip.Addr) (links []kernel.Link) {
	if addr.Zone() != "" {
		if l := host.Link(addr.Zone()); l.Index != 0 {
			return []kernel.Link{l}
		}
		return nil
	}
	for _, l := range host.Links {
		if slices.ContainsFunc(l.Addrs, func(a kernel.Addr) bool { return a.Contains(addr) || a.Subnet.Contains(addr) }) {
			links = append(links, l)
		}
	}
	return links
}

func onlyLink(links []kernel.Link) (kernel.Link, error) {
	switch len(links) {
	case 0:
		return kernel.Link{}, errors.New("the peer is on none of this host's links")
	case 1:
		return links[0], nil
	}
	return kernel.Link{}, fmt.Errorf("the peer may be on %s or on %s: give it a different address on each", links[0].Name, links[1].Name)
}

func isAttached(host *kernel.Host, addr netip.Addr) bool {
	return slices.ContainsFunc(linksTo(host, addr), func(l kernel.Link) bool { return l.Running })
}
