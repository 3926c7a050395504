package bgp

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/rib"
)

// attributes returns one attribute of a path, or nil.
type attributes func(wire.BGPAttrType) wire.PathAttributeInterface

// origin is the neighbour that a path came from. The zero value is this router.
type origin struct {
	address netip.Addr
	// internal is iBGP, and member another AS of our confederation.
	internal, member bool
	// adjacent is eBGP without multihop.
	adjacent bool
	// link returns the interface that the neighbour is on.
	link func() (string, error)
}

// hop is a next hop that some path has.
type hop struct {
	rib.NextHop
	rib.Reach
	id uint32
	// epoch is that of the chooser when Reach last changed.
	epoch uint64
}

// candidate is a path to some prefix.
type candidate struct {
	hop   *hop // nil if it has none to forward to
	local bool
	ibgp  bool
	// The rest is filled in only where there is a choice.
	rank         rank
	med, firstAS uint32
}

// rank is what RFC 4271 (9.1.2.2) and RFC 9494 compare before the IGP's cost, bar the MED.
type rank struct {
	stale, local, internal bool
	preference             uint32
	length                 int
	origin                 uint8
}

// usable paths may be chosen. What is injected here is announced whatever its next hop.
func (c *candidate) usable() bool { return c.local || c.hop != nil && c.hop.Reachable }

func (c *candidate) metric() uint32 {
	if c.hop == nil {
		return 0
	}
	return c.hop.Metric
}

// chooser adds to GoBGP's choice what GoBGP does not know: which next hops can
// be reached, and at what cost.
type chooser struct {
	reach                                func(rib.NextHop) rib.Reach
	multipath, alwaysMED, ignoreASLength bool

	hops  map[rib.NextHop]*hop
	last  *hop
	kept  int // how many hops were in use when the unused were last forgotten
	epoch uint64
	paths map[string]*rib.Path
	key   []byte
	used  []*hop
}

func (c *chooser) hop(n rib.NextHop) *hop {
	if c.last != nil && c.last.NextHop == n {
		return c.last
	}
	if c.last = c.hops[n]; c.last == nil {
		if c.hops == nil {
			c.hops = map[rib.NextHop]*hop{}
		}
		c.last = &hop{NextHop: n, Reach: c.reach(n), id: uint32(len(c.hops)), epoch: c.epoch}
		c.hops[n] = c.last
	}
	return c.last
}

// refresh resolves the hops again. If one has changed, rechoose must look at
// every prefix with a hop of the new epoch.
func (c *chooser) refresh(rechoose func()) {
	c.epoch++
	if len(c.hops) > 2*c.kept+1024 {
		c.hops, c.last, c.paths = nil, nil, nil
		rechoose()
		c.kept = len(c.hops)
		return
	}
	changed := false
	for n, h := range c.hops {
		if reach := c.reach(n); reach != h.Reach {
			h.Reach, h.epoch, changed = reach, c.epoch, true
		}
	}
	if changed {
		rechoose()
	}
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// nextHopOf follows RFC 4760, 3: a prefix in MP_REACH_NLRI ignores NEXT_HOP.
func nextHopOf(attr attributes) netip.Addr {
	if reach, ok := attr(wire.BGP_ATTR_TYPE_MP_REACH_NLRI).(*wire.PathAttributeMpReachNLRI); ok {
		if addr := addrOf(reach.Nexthop); addr.IsGlobalUnicast() || !reach.LinkLocalNexthop.IsLinkLocalUnicast() {
			return addr
		}
		return addrOf(reach.LinkLocalNexthop)
	}
	if plain, ok := attr(wire.BGP_ATTR_TYPE_NEXT_HOP).(*wire.PathAttributeNextHop); ok {
		return addrOf(plain.Value)
	}
	return netip.Addr{}
}

// candidate describes a path. An error says why its next hop is of no use.
func (c *chooser) candidate(from *origin, attr attributes, contested bool) (it candidate, err error) {
	it.local, it.ibgp = !from.address.IsValid(), from.internal
	if contested {
		c.rank(&it, from, attr)
	}
	n := rib.NextHop{Addr: nextHopOf(attr)}
	if !n.Addr.IsGlobalUnicast() {
		// A remote GoBGP drops the link-local half of a pair of next hops. Without
		// a global half, the peer's own address stands for it.
		if n.Addr.IsUnspecified() && from.address.IsLinkLocalUnicast() {
			n.Addr = from.address
		}
		switch {
		case it.local && n.Addr.IsUnspecified(): // a prefix that we announce
			return it, nil
		case !n.Addr.IsLinkLocalUnicast() || n.Addr.Is6() && it.local:
			return it, fmt.Errorf("next hop %s is not a neighbour's address", n.Addr)
		case n.Addr.Is6():
			if n.Interface, err = from.link(); err != nil {
				return it, fmt.Errorf("next hop %s is link-local, and %w", n.Addr, err)
			}
		}
	}
	n.Adjacent = from.adjacent && n.Addr == from.address && n.Interface == ""
	it.hop = c.hop(n)
	return it, nil
}

func communitiesOf(attr attributes) []uint32 {
	if a, ok := attr(wire.BGP_ATTR_TYPE_COMMUNITIES).(*wire.PathAttributeCommunities); ok {
		return a.Value
	}
	return nil
}

func (c *chooser) rank(it *candidate, from *origin, attr attributes) {
	const defaultPreference = 100
	it.rank = rank{
		stale: slices.Contains(communitiesOf(attr), uint32(wire.COMMUNITY_LLGR_STALE)), local: it.local, internal: from.internal || from.member, preference: defaultPreference,
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_LOCAL_PREF).(*wire.PathAttributeLocalPref); ok {
		it.rank.preference = a.Value
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_ORIGIN).(*wire.PathAttributeOrigin); ok {
		it.rank.origin = a.Value
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_MULTI_EXIT_DISC).(*wire.PathAttributeMultiExitDisc); ok {
		it.med = a.Value
	}
	if a, ok := attr(wire.BGP_ATTR_TYPE_AS_PATH).(*wire.PathAttributeAsPath); ok {
		for _, segment := range a.Value {
			if it.firstAS == 0 && segment.ASLen() > 0 && len(segment.GetAS()) > 0 {
				it.firstAS = segment.GetAS()[0]
			}
			if !c.ignoreASLength {
				it.rank.length += segment.ASLen()
			}
		}
	}
}

// choose takes a prefix's paths in GoBGP's order. It returns the best, or -1,
// and the route to forward by, or nil.
func (c *chooser) choose(all []candidate) (best int, route *rib.Path) {
	best = slices.IndexFunc(all, func(it candidate) bool { return it.usable() })
	for i := best + 1; best >= 0 && i < len(all); i++ {
		if it := &all[i]; it.usable() && it.rank == all[best].rank && it.metric() < all[best].metric() && !c.losesOnMED(it, all) {
			best = i
		}
	}
	// With no usable path the RIB still gets one, to say why, and to use at once if it can.
	first := best
	if best < 0 {
		first = slices.IndexFunc(all, func(it candidate) bool { return it.hop != nil })
	}
	if first < 0 || all[first].hop == nil {
		return best, nil
	}
	lead := &all[first]
	c.used = append(c.used[:0], lead.hop)
	for i := range all {
		it := &all[i]
		if c.multipath && it.hop != nil && it.usable() && it.rank == lead.rank && it.med == lead.med && it.metric() == lead.metric() && !slices.Contains(c.used, it.hop) {
			c.used = append(c.used, it.hop)
		}
	}
	primaries := len(c.used)
	slices.SortFunc(c.used, func(a, b *hop) int { return a.Addr.WithZone(a.Interface).Compare(b.Addr.WithZone(b.Interface)) })
	// The next best path, and if that leaves by the same link, the best that does not.
	for i := range all {
		h := all[i].hop
		if h == nil || slices.Contains(c.used, h) || !h.Reachable && best >= 0 {
			continue
		}
		elsewhere := h.Reach.Ifindex != lead.hop.Reach.Ifindex
		if len(c.used) == primaries || elsewhere {
			c.used = append(c.used, h)
		}
		if elsewhere {
			break
		}
	}
	return best, c.route(lead.ibgp, primaries)
}

func (c *chooser) losesOnMED(it *candidate, all []candidate) bool {
	return slices.ContainsFunc(all, func(other candidate) bool {
		return other.usable() && other.rank == it.rank && other.med < it.med && (c.alwaysMED || other.firstAS == it.firstAS)
	})
}

// route returns one rib.Path for all prefixes that have the hops in c.used.
func (c *chooser) route(ibgp bool, primaries int) *rib.Path {
	const maxRemembered = 1 << 14
	distance := uint8(0)
	if ibgp {
		distance = rib.InternalBGP
	}
	c.key = append(c.key[:0], distance, byte(len(c.used)-primaries))
	for _, h := range c.used {
		c.key = binary.NativeEndian.AppendUint32(c.key, h.id)
	}
	route := c.paths[string(c.key)]
	if route == nil {
		if c.paths == nil || len(c.paths) == maxRemembered {
			c.paths = map[string]*rib.Path{}
		}
		var hops []rib.NextHop
		for _, h := range c.used {
			hops = append(hops, h.NextHop)
		}
		route = &rib.Path{Distance: distance, NextHops: hops[:primaries], Backups: hops[primaries:]}
		c.paths[string(c.key)] = route
	}
	return route
}

func familyOf(prefix netip.Prefix) int {
	if prefix.Addr().Is4() {
		return 0
	}
	return 1
}

// prefixOf returns a unicast NLRI as a prefix, and any other as an invalid one.
func prefixOf(nlri wire.AddrPrefixInterface) netip.Prefix {
	switch n := nlri.(type) {
	case *wire.IPAddrPrefix:
		return netip.PrefixFrom(addrOf(n.Prefix), int(n.Length))
	case *wire.IPv6AddrPrefix:
		return netip.PrefixFrom(netip.AddrFrom16(addrOf(n.Prefix).As16()), int(n.Length))
	}
	return netip.Prefix{}
}
