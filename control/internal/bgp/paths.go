package bgp

import (
	"context"
	"net/netip"
	"slices"
)

// ASPaths calls each with the AS path of the best route to those of some prefixes that have one, as far as the speaker answers in time.
func (f *Follower) ASPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, []uint32)) {
	for _, is4 := range []bool{true, false} {
		family := slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return p.Addr().Is4() != is4 })
		_ = f.speaker.bestPaths(ctx, family, func(prefix netip.Prefix, p sourced) { each(prefix, p.asPath()) })
	}
}

// AS returns the speaker's own, or 0 while that is not known.
func (f *Follower) AS() (as uint32) {
	f.locked(func() { as = f.status.AS })
	return as
}
