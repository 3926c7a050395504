package ospf

import (
	"hash/fnv"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// version3 is the model of OSPFv3, which keeps addresses out of the topology.
type version3 struct{}

const (
	// Our links and prefixes are spread over LSAs that fit IPv6's least MTU with any trailer.
	linksPerLSA    = 68
	prefixesPerLSA = 54
	// maxLinkPrefixes is the most that the LSAs about one link can hold.
	maxLinkPrefixes = (maxBody - 24) / 20
	// networkPrefixes, with an interface ID, is the link state ID of the prefixes of a transit network.
	networkPrefixes ID = 1 << 31
)

func (version3) alias(router ID, _ netip.Addr) ID { return router }

// attachments takes the kernel's index as the interface ID, since that outlasts a restart (RFC 5187 3.2).
func (version3) attachments(i *iface) (list []attachment) {
	at := attachment{index: i.link.Index, linkData: ID(i.link.Index), interfaceID: ID(i.link.Index)}
	if i.passive() {
		return []attachment{at}
	}
	for _, a := range i.link.Addrs {
		if a.Addr().IsLinkLocalUnicast() && !a.Tentative {
			at.own, at.peer = a.Prefix, a.Peer
			list = append(list, at)
		}
	}
	return list
}

func (version3) unusable(i *iface, at attachment) string {
	if !at.own.IsValid() && !i.passive() {
		return "no IPv6 link-local address"
	}
	return ""
}

func (version3) ofNetwork(_ *iface, p netip.Prefix) bool { return !p.IsSingleIP() }

// wantTopology is RFC 5340 4.4.3.2, 4.4.3.3, 4.4.3.8 and 4.4.3.9.
func (v version3) wantTopology(a *area, flags uint8, links []ownLink) {
	r, wanted := a.db.r, contents{}
	var edges []wire.Link
	stubs := map[netip.Prefix]wire.Stub{}
	for _, l := range links {
		if l.Type != wire.LinkStub {
			edges = append(edges, l.Link)
		} else if old, ok := stubs[l.prefix]; !ok || l.Cost < old.Cost {
			local := l.prefix.IsSingleIP() && (l.iface == nil || l.iface.owns(l.prefix.Addr()))
			stubs[l.prefix] = wire.Stub{Prefix: l.prefix, Cost: l.Cost, Local: local}
		}
	}
	withoutCost := func(l wire.Link) wire.Link { return wire.Link{ID: l.ID, Data: l.Data, Type: l.Type} }
	parts := spread(&a.linkPlaces, edges, withoutCost, linksPerLSA)
	if parts[0] == nil {
		parts[0] = []wire.Link{} // a router has an LSA even without links
	}
	for id, part := range parts {
		body := wire.RouterBody{Flags: flags, Options: a.options(), Links: part}
		wanted[r.key(wire.TypeRouter, id)] = wire.V3.EncodeRouter(body)
	}
	prefixOf := func(s wire.Stub) netip.Prefix { return s.Prefix }
	for id, part := range spread(&a.prefixPlaces, sortedStubs(stubs), prefixOf, prefixesPerLSA) {
		wanted[r.key(wire.TypePrefixes, id)] = wire.PrefixBody{Stubs: part}.Encode(r.id)
	}
	for _, i := range a.ifaces {
		own := v.linkBody(i)
		var onLink contents
		if i.speaks() {
			onLink = contents{r.key(wire.TypeLink, i.interfaceID): own.Encode()}
		}
		i.db.want(onLink, wire.TypeLink)
		if i.describesNetwork() {
			v.describeNetwork(i, own, wanted)
		}
	}
	a.db.want(wanted, wire.TypeRouter, wire.TypeNetwork, wire.TypePrefixes)
}

func (v version3) linkBody(i *iface) wire.LinkBody {
	body := wire.LinkBody{Priority: i.config.priority(), Options: i.area.options(), Addr: i.addr()}
	for _, p := range i.subnets() {
		if v.ofNetwork(i, p) && len(body.Stubs) < maxLinkPrefixes {
			body.Stubs = append(body.Stubs, wire.Stub{Prefix: p})
		}
	}
	return body
}

// describeNetwork gathers the options and prefixes of the link-LSAs of all adjacent routers.
func (version3) describeNetwork(i *iface, own wire.LinkBody, wanted contents) {
	r, bodies := i.r, []wire.LinkBody{own}
	for _, n := range i.neighbors {
		if e := i.db.entries[wire.V3.Key(wire.TypeLink, n.interfaceID, n.id)]; n.adjacent() && e != nil && e.live() {
			bodies = append(bodies, e.LinkBody())
		}
	}
	network, stubs := wire.NetworkBody{Routers: i.attachedRouters()}, map[netip.Prefix]wire.Stub{}
	for _, body := range bodies {
		network.Options |= body.Options
		for _, s := range body.Stubs {
			if routable(s.Prefix) && !s.Local && len(stubs) < maxLinkPrefixes {
				stubs[s.Prefix] = wire.Stub{Prefix: s.Prefix}
			}
		}
	}
	wanted[i.networkKey()] = wire.V3.EncodeNetwork(network)
	if len(stubs) > 0 {
		body := wire.PrefixBody{Network: wire.NetworkID{DR: r.id, Interface: i.interfaceID}, Stubs: sortedStubs(stubs)}
		wanted[r.key(wire.TypePrefixes, networkPrefixes|i.interfaceID)] = body.Encode(r.id)
	}
}

func byPrefix(a, b wire.Stub) int { return a.Prefix.Compare(b.Prefix) }

func sortedStubs(stubs map[netip.Prefix]wire.Stub) []wire.Stub {
	return slices.SortedFunc(maps.Values(stubs), byPrefix)
}

// spread divides items among LSAs of a size, and records their places. An item stays in its
// LSA, because others would miss it for a moment if it moved from one to another.
func spread[T any, K comparable](places *map[K]ID, items []T, key func(T) K, size int) map[ID][]T {
	kept, counts := map[K]ID{}, map[ID]int{}
	for _, item := range items {
		if id, ok := (*places)[key(item)]; ok {
			kept[key(item)] = id
			counts[id]++
		}
	}
	parts, open := map[ID][]T{}, ID(0)
	for _, item := range items {
		id, ok := kept[key(item)]
		if !ok {
			for counts[open] >= size {
				open++
			}
			id, kept[key(item)] = open, open
			counts[id]++
		}
		parts[id] = append(parts[id], item)
	}
	*places = kept
	return parts
}

// stateIDs begins with a hash of the prefix, so that a prefix has the same ID in every run.
func (version3) stateIDs(p netip.Prefix) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		sum := fnv.New32a()
		sum.Write(append(p.Addr().AsSlice(), byte(p.Bits())))
		id := ID(sum.Sum32())
		for yield(id) {
			id++
		}
	}
}

func (version3) graceKey(i *iface) wire.Key { return i.r.key(wire.TypeGrace, i.interfaceID) }
