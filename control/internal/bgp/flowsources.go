package bgp

import (
	"context"
	"net/netip"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/native"
)

// What the Enforcer reads from each kind of speaker.

// flowFamilies are those of FlowSpec, for IPv4 and IPv6.
var flowFamilies = [2]wire.RouteFamily{wire.RF_FS_IPv4_UC, wire.RF_FS_IPv6_UC}

func (e *Embedded) sourced(p *native.Path) sourced {
	from := native.Source(p)
	s := e.sessions[from]
	return sourcedFrom(addrOf(from.Address), addrOf(from.ID), s != nil && !s.external(), attributesOf(p))
}

func (e *Embedded) flows(ctx context.Context) (list []flow, _ error) {
	e.do(func() {
		for i, family := range flowFamilies {
			t := e.in.GlobalRib.Tables[family]
			if t == nil {
				continue
			}
			for _, d := range t.Destinations {
				f := flow{flowKey: flowKey{componentsOf(d.NLRI), i == 1}}
				for _, p := range d.KnownPathList {
					f.paths = append(f.paths, e.sourced(p))
				}
				if f.paths != nil {
					list = append(list, f)
				}
			}
		}
	})
	return list, ctx.Err()
}

// componentsOf leaves out the length, which GoBGP writes wrongly for a long NLRI.
func componentsOf(nlri wire.AddrPrefixInterface) string {
	var components []wire.FlowSpecComponentInterface
	switch n := nlri.(type) {
	case *wire.FlowSpecIPv4Unicast:
		components = n.Value
	case *wire.FlowSpecIPv6Unicast:
		components = n.Value
	}
	var all []byte
	for _, c := range components {
		raw, err := c.Serialize()
		if err != nil {
			return ""
		}
		all = append(all, raw...)
	}
	return string(all)
}

func (e *Embedded) bestPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error {
	e.do(func() {
		for _, prefix := range prefixes {
			if p := bestOf(e.pathsTo(prefix)); p != nil {
				each(prefix, e.sourced(p))
			}
		}
	})
	return ctx.Err()
}
