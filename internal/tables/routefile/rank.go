package routefile

import (
	"cmp"
	"net/netip"
	"slices"
)

// rank orders the routes of one prefix. The lowest wins.
type rank struct {
	distance, metric uint32
	preference       int8 // RFC 4191's, negated
}

func (a rank) compare(b rank) int {
	return cmp.Or(cmp.Compare(a.distance, b.distance), cmp.Compare(a.metric, b.metric), cmp.Compare(a.preference, b.preference))
}

// tie says what becomes of two routes of equal rank.
type tie uint8

const (
	// lastWins is the rule of a list that someone wrote.
	lastWins tie = iota
	// firstWins is the kernel's, which lists the routes of a prefix together.
	firstWins
	// bothWin is for tools that print each next hop of a route on its own line.
	bothWin
)

const listedAgain = "a prefix is listed again, and only its last route counts: to share traffic, give all its next hops in one row"

type ranked struct {
	rank
	target uint32
}

func keyOf(prefix netip.Prefix) record {
	return record{addr: prefix.Addr().As16(), bits: uint8(prefix.Bits()), is4: prefix.Addr().Is4()}
}

// offer adds a route, unless a better one to its prefix came before.
func (r *textReader) offer(prefix netip.Prefix, route ranked, rule tie) (err error) {
	r.setPrecedent(prefix, precedent{route, rule})
	key, adjacent := keyOf(prefix), prefix == r.lastOffered
	r.lastOffered = prefix
	best, seen := r.best[key]
	switch order := route.compare(best.rank); {
	case !seen || order < 0:
	case order > 0 || rule == firstWins && adjacent:
		return nil
	case rule == bothWin:
		if route.target, err = r.intern(Target{NextHops: slices.Concat(r.targets[best.target].NextHops, r.targets[route.target].NextHops)}); err != nil {
			return err
		}
	case route.target != best.target:
		r.note(listedAgain)
	}
	r.best[key] = route
	return r.add(prefix, route.target)
}

// overrule adds a route or a withdrawal, whatever came before.
func (r *textReader) overrule(prefix netip.Prefix, target uint32) error {
	if len(r.best) > 0 {
		delete(r.best, keyOf(prefix))
	}
	return r.add(prefix, target)
}
