package bgprouting

import (
	"context"
	"net/netip"
)

// ASPaths calls each for those of some prefixes that BGP has a route to.
func (b *Subsystem) ASPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, []uint32)) {
	if f := b.follower.Load(); f != nil {
		f.ASPaths(ctx, prefixes, each)
	}
}

// OwnAS is 0 without BGP.
func (b *Subsystem) OwnAS() uint32 {
	if f := b.follower.Load(); f != nil {
		return f.AS()
	}
	return 0
}
