package ospf

import (
	"cmp"
	"net/netip"
	"slices"

	"carom/control/internal/ospf/wire"
)

// AreaConfig is one [[ospf.area]]. An ordinary area without ranges needs none.
type AreaConfig struct {
	ID   ID   `toml:"id"`
	Stub bool `toml:"stub"`
	NSSA bool `toml:"nssa"`
	// DefaultCost and NoSummary shape what a border router sends into a stub area or an NSSA.
	DefaultCost *int `toml:"default_cost"`
	NoSummary   bool `toml:"no_summary"`
	// Translate says when a border router translates an NSSA's externals for the other areas.
	Translate string `toml:"translate"`
	// Ranges stand for the area's networks in other areas, and ExternalRanges for an NSSA's externals.
	Ranges         []RangeConfig `toml:"ranges"`
	ExternalRanges []RangeConfig `toml:"external_ranges"`
	VirtualLink    Unsupported   `toml:"virtual_link"`
}

// RangeConfig is a prefix that a border router advertises in place of those inside it.
type RangeConfig struct {
	Prefix netip.Prefix `toml:"prefix"`
	// Advertise set to false hides the range and all that is inside it.
	Advertise *bool `toml:"advertise"`
	// Cost replaces that of the dearest route inside.
	Cost *int `toml:"cost"`
}

// The values of Translate.
const (
	translateCandidate = "candidate"
	translateAlways    = "always"
)

// ordinary reports whether the area carries AS-external-LSAs.
func (a AreaConfig) ordinary() bool { return !a.Stub && !a.NSSA }

func (a AreaConfig) translatesAlways() bool { return a.Translate == translateAlways }

// kind returns the options by which neighbours check that they agree on the type of the area.
func (a AreaConfig) kind() wire.Options {
	switch {
	case a.NSSA:
		return wire.OptionN
	case a.Stub:
		return 0
	}
	return wire.OptionE
}

func (c *RangeConfig) advertised() bool { return valueOr(c.Advertise, true) }

// narrowest returns the longest range that a prefix lies in, or nil.
func narrowest(ranges []RangeConfig, p netip.Prefix) (best *RangeConfig) {
	for at := range ranges {
		if c := &ranges[at]; covers(c.Prefix, p) && (best == nil || c.Prefix.Bits() > best.Prefix.Bits()) {
			best = c
		}
	}
	return best
}

func (a AreaConfig) validate(v Version) error {
	switch {
	case a.VirtualLink != nil:
		return keyErrorf("ospf.area.virtual_link", noVirtualLinks)
	case a.Stub && a.NSSA:
		return keyErrorf("ospf.area.nssa", "area %v cannot be both a stub area and an NSSA: remove stub or nssa", a.ID)
	case a.Stub && a.ID == backbone:
		return keyErrorf("ospf.area.stub", "the backbone, area 0.0.0.0, cannot be a stub area: "+
			"remove stub, or give the area's id")
	case a.NSSA && a.ID == backbone:
		return keyErrorf("ospf.area.nssa", "the backbone, area 0.0.0.0, cannot be an NSSA: "+
			"remove nssa, or give the area's id")
	case a.ordinary() && (a.NoSummary || a.DefaultCost != nil):
		return keyErrorf("ospf.area.stub",
			"no_summary and default_cost are for stub areas and NSSAs: "+
				"add stub = true to area %v, or remove them", a.ID)
	case !a.NSSA && (a.Translate != "" || len(a.ExternalRanges) > 0):
		return keyErrorf("ospf.area.nssa",
			"translate and external_ranges are for NSSAs: add nssa = true to area %v, or remove them", a.ID)
	}
	return cmp.Or(
		inRange("ospf.area.default_cost", valueOr(a.DefaultCost, 1), 0, wire.Infinity-1),
		oneOf("ospf.area.translate", cmp.Or(a.Translate, translateCandidate), translateCandidate, translateAlways),
		validateRanges("ospf.area.ranges", a.Ranges, v),
		validateRanges("ospf.area.external_ranges", a.ExternalRanges, v),
	)
}

func validateRanges(key string, ranges []RangeConfig, v Version) error {
	if len(ranges) > maxRanges {
		return keyErrorf(key, "there are %d: use at most %d", len(ranges), maxRanges)
	}
	for at, c := range ranges {
		switch p := c.Prefix; {
		case !p.IsValid():
			return keyErrorf(key, "a range has no prefix: add one")
		case !v.Routes(p.Addr()):
			return keyErrorf(key, "%v is of the other address family: "+
				"IPv4 ranges go under ospf, and IPv6 ranges under ospf3", p)
		case p != p.Masked():
			return keyErrorf(key, "%v has bits set beyond its length: write %v", p, p.Masked())
		case !routable(p):
			return keyErrorf(key, "nothing can be routed to %v: remove it", p)
		case slices.ContainsFunc(ranges[:at], func(o RangeConfig) bool { return o.Prefix == p }):
			return keyErrorf(key, "%v appears twice: remove one", p)
		}
		if err := inRange(key+".cost", valueOr(c.Cost, 0), 0, wire.Infinity-1); err != nil {
			return err
		}
	}
	return nil
}
