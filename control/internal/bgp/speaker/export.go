package speaker

import (
	"cmp"
	"net/netip"

	"carom/control/internal/bgp/wire"
)

// unsendable is the reason for a route that policy allows and the wire does not.
const unsendable = "it fits in no message, or has no next hop that the neighbour can take"

// offer says what a neighbour is sent for a path. If the policy rejects it, the verdict
// has the attributes that the policy saw. If a rule of BGP does, it has none.
func (o *output) offer(c *candidate, n wire.NLRI, policy Policy) Verdict {
	s, to, from := o.speaker, o.peer, c.from
	config, attrs := &o.neighbor.config, c.set.attrs
	switch {
	case from.neighbor == o.neighbor || from.peer != nil && from.peer.RouterID == to.RouterID && from.peer.AS == to.AS:
		return refuse("it came from this neighbour")
	case from.kind == Internal && to.Kind == Internal && !from.peer.Client && !to.Client:
		return refuse("it came from iBGP")
	case c.set.longLivedStale && !o.takesLongLived: // RFC 9494, 4.3
		return refuse("it is long-lived stale")
	}
	path := attrs.ASPath()
	if config.ReplacePeerAS {
		path = path.Map(func(as uint32) uint32 {
			if as == to.AS {
				return to.LocalAS
			}
			return as
		})
	}
	if to.Kind == External {
		path = path.WithoutConfed()
	}
	if path.Count(to.AS) > 0 && (from.kind != Local || !config.AllowLocalLoop) {
		return refuse("its AS path has the neighbour's AS")
	}
	attrs, leaks := o.markForBelow(attrs)
	if leaks {
		return refuse("it is only for customers (RFC 9234)")
	}
	route := Route{
		Family: o.table.family, NLRI: n, From: from.kind, LocalAS: s.config.AS, ToMember: to.Kind == Member,
		Neighbor: to.Address.WithZone(""), LocalAddress: to.LocalAddress.WithZone(""), OriginalNextHop: attrs.NextHop(),
	}
	if from.neighbor != nil {
		route.LocalAS = from.peer.LocalAS
	}
	if !isAddress(route.OriginalNextHop) {
		route.OriginalNextHop = o.self
	}
	route.Attrs = o.rewrite(c, attrs, path)
	verdict := Verdict{Accept: true, Attrs: route.Attrs}
	if policy != nil {
		s.route = route
		verdict = policy.Judge(&s.route)
	}
	if !verdict.Accept {
		verdict.Attrs = route.Attrs
		return verdict
	}
	// A policy may add such a community for the neighbour's sake, or remove one.
	if from.kind != Local && barred(attrs, to.Kind) && barred(verdict.Attrs, to.Kind) {
		return Verdict{By: "a community of RFC 1997 keeps it here", ByPrefix: verdict.ByPrefix}
	}
	verdict.Attrs = o.finish(verdict.Attrs)
	// Whether a long set fits depends on the prefix.
	verdict.ByPrefix = verdict.ByPrefix || o.table.family.IsFlow() || len(verdict.Attrs) > wire.MaxSize/4
	if !to.Out.Fits(o.table.family, verdict.Attrs, n) || o.table.family.IsFlow() && !wire.WellFormedFlow(o.table.family, n.Flow) {
		return Verdict{By: unsendable, ByPrefix: verdict.ByPrefix}
	}
	return verdict
}

func isAddress(hop netip.Addr) bool { return hop.IsValid() && !hop.IsUnspecified() }

// rewrite makes the changes of RFC 4271 (5.1), RFC 4456 (8) and RFC 5065 (4.1).
func (o *output) rewrite(c *candidate, attrs wire.Attrs, path wire.ASPath) wire.Attrs {
	to, from := o.peer, c.from
	local, reflected := from.kind == Local, from.kind == Internal && to.Kind == Internal
	if !local {
		attrs = attrs.PassedOn()
	} else if _, ok := attrs.Get(wire.Origin); !ok {
		attrs = attrs.WithOrigin(0)
	}
	attrs = attrs.Filter(func(a wire.Attribute) bool {
		switch a.Code {
		case wire.OriginatorID, wire.ClusterList:
			return reflected
		case wire.MED:
			return local || to.Kind == Internal
		case wire.AIGP:
			return to.Kind != External
		}
		return a.Known() || a.Flags&wire.Transitive != 0
	})
	// A link-local next hop means nothing on another link.
	hop := attrs.NextHop()
	if !isAddress(hop) || !local && (to.Kind != Internal || hop.Is6() && hop.IsLinkLocalUnicast()) {
		hop = o.self
	}
	if !o.table.family.IsFlow() {
		attrs = attrs.WithNextHop(hop)
	}
	switch to.Kind {
	case External:
		return attrs.WithASPath(o.withoutPrivate(path).Prepend(wire.Sequence, to.LocalAS))
	case Member:
		path = o.withoutPrivate(path).Prepend(wire.ConfedSequence, to.LocalAS)
	}
	attrs = attrs.WithASPath(path).WithNumber(wire.LocalPref, c.set.preference)
	if !reflected {
		return attrs
	}
	cluster := o.neighbor.config.ClusterID
	if !to.Client && from.neighbor != nil {
		cluster = from.neighbor.config.ClusterID
	}
	attrs = attrs.WithNumber(wire.OriginatorID, cmp.Or(c.routerID(), number(to.LocalID)))
	return attrs.WithList(wire.ClusterList, append([]uint32{number(cmp.Or(cluster, to.LocalID))}, attrs.List(wire.ClusterList)...))
}

func (o *output) withoutPrivate(path wire.ASPath) wire.ASPath {
	choice := o.neighbor.config.PrivateAS
	if choice == KeepPrivate {
		return path
	}
	return path.Map(func(as uint32) uint32 {
		switch private := 64512 <= as && as <= 65534 || 4200000000 <= as && as <= 4294967294; { // RFC 6996
		case !private:
			return as
		case choice == ReplacePrivate:
			return o.peer.LocalAS
		}
		return 0
	})
}

// finish makes the changes that follow the policy.
func (o *output) finish(attrs wire.Attrs) wire.Attrs {
	if o.speaker.draining { // RFC 8326, 4.2
		attrs = attrs.WithCommunity(wire.GracefulShutdown)
		// A reflected path leads elsewhere, and is as good as before.
		if _, reflected := attrs.Get(wire.OriginatorID); !reflected {
			attrs = attrs.WithNumber(wire.LocalPref, 0)
		}
	}
	if o.peer.Kind == External {
		attrs = attrs.Without(wire.LocalPref)
	}
	return attrs
}

// barred applies the communities of RFC 1997.
func barred(attrs wire.Attrs, to Kind) bool {
	return attrs.Has(wire.Communities, wire.NoAdvertise) ||
		to == External && attrs.Has(wire.Communities, wire.NoExport) ||
		to != Internal && attrs.Has(wire.Communities, wire.NoExportSubconfed)
}

// markForBelow applies the egress rules of RFC 9234 (5). The role is ours.
func (o *output) markForBelow(attrs wire.Attrs) (_ wire.Attrs, leaks bool) {
	role := o.neighbor.config.Role
	if role == wire.NoRole || o.peer.Kind != External || o.table.family.IsFlow() {
		return attrs, false
	}
	if _, marked := attrs.Get(wire.OnlyToCustomer); marked {
		return attrs, role != wire.Provider && role != wire.RouteServer
	}
	if role == wire.Customer || role == wire.RouteServerClient {
		return attrs, false
	}
	return attrs.WithNumber(wire.OnlyToCustomer, o.peer.LocalAS), false
}

// ownDefault is the default route that this neighbour alone is sent. No policy applies to it.
func (o *output) ownDefault() Verdict {
	c := candidate{from: &source{kind: Local}, set: &set{preference: defaultPreference}}
	attrs, _ := o.markForBelow("")
	attrs = o.finish(o.rewrite(&c, attrs, ""))
	if !o.peer.Out.Fits(o.table.family, attrs, wire.NLRI{}) {
		return refuse(unsendable)
	}
	return Verdict{Accept: true, Attrs: attrs}
}

func (o *output) sendsOwnDefault(dest uint32) bool {
	return dest == defaultDest && !o.table.family.IsFlow() && o.neighbor.config.SendDefault[o.table.family]
}

// selfFor returns our address as a next hop of a family. An IPv6 session gives IPv4 routes
// an IPv4 address of its link if the neighbour cannot take its own (RFC 8950).
func (s *Speaker) selfFor(f wire.Family, to *Peer) netip.Addr {
	self := to.LocalAddress.WithZone("")
	if f != wire.IPv4 || self.Is4() || to.Out.IPv6NextHops {
		return self
	}
	for _, link := range linksTo(s.host, to.LocalAddress) {
		for _, a := range link.Addrs {
			if a.Addr().Is4() && !a.Scoped {
				return a.Addr()
			}
		}
	}
	return self
}
