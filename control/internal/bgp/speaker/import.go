package speaker

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"carom/control/internal/bgp/wire"
)

func refuse(why string) Verdict { return Verdict{By: why} }

// admit says what becomes of a path on its way in.
func (s *Speaker) admit(from *source, n wire.NLRI, attrs wire.Attrs) Verdict {
	route := Route{Family: from.table.family, NLRI: wire.NLRI{Prefix: n.Prefix, Flow: n.Flow}, From: from.kind, LocalAS: s.config.AS}
	policy := s.config.Local
	if from.peer != nil {
		route.Neighbor = from.peer.Address.WithZone("")
	}
	if from.neighbor != nil {
		if why := s.looped(from, attrs); why != "" {
			return refuse(why)
		}
		var leaked bool
		if attrs, leaked = markFromAbove(from, attrs); leaked {
			return refuse("it is marked as only for customers (RFC 9234)")
		}
		policy = from.neighbor.config.Import
		route.LocalAddress, route.LocalAS = from.peer.LocalAddress.WithZone(""), from.peer.LocalAS
	}
	verdict := Verdict{Accept: true, Attrs: attrs}
	if policy != nil {
		route.Attrs, route.OriginalNextHop = attrs, attrs.NextHop()
		s.route = route
		verdict = policy.Judge(&s.route)
	}
	if !verdict.Accept && from.exempt {
		verdict.Accept, verdict.Attrs = true, attrs
	}
	if !verdict.Accept || from.neighbor == nil {
		return verdict
	}
	if from.kind == External && (s.draining || verdict.Attrs.Has(wire.Communities, wire.GracefulShutdown)) {
		verdict.Attrs = verdict.Attrs.WithNumber(wire.LocalPref, 0) // RFC 8326, 4.1
	}
	if from.state == longLived { // RFC 9494, 4.2
		if attrs.Has(wire.Communities, wire.NoLongLived) || verdict.Attrs.Has(wire.Communities, wire.NoLongLived) {
			return Verdict{By: "it is stale, and has the community NO_LLGR", ByPrefix: verdict.ByPrefix}
		}
		verdict.Attrs = verdict.Attrs.WithCommunity(wire.LongLivedStale)
	}
	return verdict
}

// looped says why a path has been here before, if it has (RFC 4271 9.1.2, RFC 4456 8, RFC 5065 4).
func (s *Speaker) looped(from *source, attrs wire.Attrs) string {
	path, allowed := attrs.ASPath(), int(from.neighbor.config.AllowOwnAS)
	if path.Count(from.peer.LocalAS) > allowed || s.config.Confederation != 0 && path.WithoutConfed().Count(s.config.Confederation) > allowed {
		return "its AS path has our own AS"
	}
	if from.kind != Internal {
		return ""
	}
	if id, ok := attrs.Number(wire.OriginatorID); ok && id == number(s.config.RouterID) {
		return "its originator is this router"
	}
	if slices.ContainsFunc(s.clusters, func(id uint32) bool { return attrs.Has(wire.ClusterList, id) }) {
		return "its cluster list has our own cluster"
	}
	return ""
}

func number(id netip.Addr) uint32 { return key4(netip.PrefixFrom(id, 32)) }

// markFromAbove applies the ingress rules of RFC 9234 (5). The role is ours.
func markFromAbove(from *source, attrs wire.Attrs) (_ wire.Attrs, leaked bool) {
	role := from.neighbor.config.Role
	if role == wire.NoRole || from.kind != External || from.table.family.IsFlow() {
		return attrs, false
	}
	as, marked := attrs.Number(wire.OnlyToCustomer)
	switch {
	case role == wire.Provider || role == wire.RouteServer:
		return attrs, marked
	case !marked:
		return attrs.WithNumber(wire.OnlyToCustomer, from.peer.AS), false
	}
	return attrs, role == wire.LateralPeer && as != from.peer.AS
}

// importer turns what a source sends into paths. It runs the policy once for a run of
// prefixes with the same attributes, unless the policy looks at the prefix.
type importer struct {
	*Speaker
	from *source
	// last is the latest path. The importer holds references to its parts until flush.
	last     path
	byPrefix bool
	fault    error
}

func (im *importer) flush() {
	im.sets.release(im.last.received)
	im.sets.release(im.last.accepted)
	im.releaseHop(im.last.hop)
	im.last, im.fault = path{}, nil
}

// begin starts a run of prefixes with a set, and takes over the caller's reference to it.
func (im *importer) begin(received uint32) {
	im.flush()
	im.last, im.byPrefix = path{source: im.from.id, received: received}, true
}

// judge returns the path for one prefix of the run.
func (im *importer) judge(n wire.NLRI) path {
	if im.byPrefix {
		received := im.sets.at(im.last.received).attrs
		verdict := im.admit(im.from, n, received)
		im.byPrefix = verdict.ByPrefix
		im.take(verdict, received)
	}
	p := im.last
	p.id = n.ID
	return p
}

func (im *importer) take(verdict Verdict, received wire.Attrs) {
	old := im.last
	if verdict.Accept && old.accepted != 0 && verdict.Attrs == im.sets.at(old.accepted).attrs {
		return
	}
	im.last.accepted, im.last.hop, im.fault = 0, 0, nil
	if verdict.Accept && verdict.Attrs == received {
		im.last.accepted = old.received
		im.sets.retain(old.received)
	} else if verdict.Accept {
		im.last.accepted = im.sets.intern(verdict.Attrs)
	}
	if verdict.Accept && !im.from.table.family.IsFlow() {
		im.last.hop, im.fault = im.hopFor(im.from, verdict.Attrs.NextHop())
	}
	im.sets.release(old.accepted)
	im.releaseHop(old.hop)
}

// learn puts one prefix of the run in the table.
func (im *importer) learn(n wire.NLRI, at time.Time) bool {
	p := im.judge(n)
	p.learned = uint32(at.Unix())
	if im.fault != nil {
		im.noteUseless(n, im.from, im.fault)
	}
	return im.put(im.from, n, p)
}

// again judges the source's paths to a destination as if they came now.
func (im *importer) again(dest uint32) {
	var room [4]uint32
	ids := room[:0] // the list changes its order below
	for id, p := range im.pathsTo(im.from.table, dest) {
		if p.source == im.from.id && im.from.state != dead {
			ids = append(ids, id)
		}
	}
	for _, id := range ids {
		old, n := im.paths.at(id), im.from.table.nlri(dest)
		if n.ID = old.id; old.received != im.last.received {
			im.sets.retain(old.received)
			im.begin(old.received)
		}
		im.replace(im.from, dest, id, im.judge(n))
	}
}

// noteUseless counts a path without a usable next hop.
func (s *Speaker) noteUseless(n wire.NLRI, from *source, why error) {
	s.useless.count++
	s.useless.prefix, s.useless.from, s.useless.why = n.Prefix, from.peer, why
}

type useless struct {
	count  uint64
	prefix netip.Prefix
	from   *Peer
	why    error
}

// Useless counts the paths that came without a usable next hop, and describes the last.
func (s *Speaker) Useless() (count uint64, last error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u, sender := s.useless, "this router"
	if u.count == 0 {
		return 0, nil
	} else if u.from != nil && u.from.Address.IsValid() {
		sender = u.from.Address.String()
	}
	return u.count, fmt.Errorf("%s from %s: %w", u.prefix, sender, u.why)
}

// judgeAgain has all of a source's paths judged again.
func (s *Speaker) judgeAgain(from *source) {
	if from.judging != nil {
		from.judging.dests.addAll(&from.dests)
		return
	}
	im := &importer{Speaker: s, from: from}
	s.judging++
	from.judging = s.start(&job{table: from.table, dests: from.dests.clone(), visit: im.again, pause: im.flush, done: func() {
		from.judging = nil
		s.judging--
		s.resumeOutput()
	}})
}

// revalidation is the work that changes to the ROAs have left in one table.
type revalidation struct {
	job *job
	// changed has the prefixes of those ROAs.
	changed bart.Lite
}

// Revalidate runs the policies that depend on RPKI again, for the routes inside some prefixes, or for all if that is nil.
func (s *Speaker) Revalidate(changed []netip.Prefix) {
	if changed == nil {
		changed = []netip.Prefix{netip.PrefixFrom(unspecified(wire.IPv4), 0), netip.PrefixFrom(unspecified(wire.IPv6), 0)}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.validates() {
		return
	}
	var touched [2]bool
	for _, prefix := range changed {
		s.revalidations[wire.Unicast(prefix)].changed.Insert(prefix)
		touched[wire.Unicast(prefix)] = true
	}
	for f := range touched {
		r, t := &s.revalidations[f], s.tables[f]
		if touched[f] && r.job == nil {
			visit := func(dest uint32) {
				if r.changed.LookupPrefix(t.nlri(dest).Prefix) {
					s.revalidate(t, dest)
				}
			}
			r.job = s.start(&job{table: t, visit: visit, done: func() { *r = revalidation{} }})
		}
		if touched[f] {
			r.job.dests.addAll(&t.live)
		}
	}
}

func validates(p Policy) bool { return p != nil && p.Validates() }

func (s *Speaker) validates() bool {
	for _, n := range s.neighbors {
		if validates(n.config.Import) || validates(n.config.Export) {
			return true
		}
	}
	return validates(s.config.Local)
}

func (s *Speaker) revalidate(t *table, dest uint32) {
	var room [8]*source
	sources := room[:0]
	for _, p := range s.pathsTo(t, dest) {
		from := s.sourceOf(p)
		if from.neighbor == nil || validates(from.neighbor.config.Import) {
			sources = append(sources, from)
		}
	}
	for _, from := range sources {
		im := importer{Speaker: s, from: from}
		im.again(dest)
		im.flush()
	}
	for o := range s.validating[t.family] {
		o.mark(dest)
	}
}
