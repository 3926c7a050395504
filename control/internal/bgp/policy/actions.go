package policy

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/wire"
)

// edit returns a route's new attributes. It does not look at the prefix.
type edit func(*subject) wire.Attrs

func (b *builder) edit(e edit) { b.edits = append(b.edits, e) }

func (b *builder) actions(a *oc.Actions) {
	switch a.RouteDisposition {
	case "", oc.ROUTE_DISPOSITION_NONE:
	case oc.ROUTE_DISPOSITION_ACCEPT_ROUTE:
		b.action = Accept
	case oc.ROUTE_DISPOSITION_REJECT_ROUTE:
		b.action = Reject
	default:
		b.check(a.RouteDisposition.Validate())
	}
	bgp := &a.BgpActions
	standard.edit(b, bgp.SetCommunity.Options, bgp.SetCommunity.SetCommunityMethod.CommunitiesList)
	extended.edit(b, bgp.SetExtCommunity.Options, bgp.SetExtCommunity.SetExtCommunityMethod.CommunitiesList)
	large.edit(b, string(bgp.SetLargeCommunity.Options), bgp.SetLargeCommunity.SetLargeCommunityMethod.CommunitiesList)
	b.setMED(string(bgp.SetMed))
	if preference := bgp.SetLocalPref; preference != 0 {
		b.edit(func(s *subject) wire.Attrs { return s.Attrs.WithNumber(wire.LocalPref, preference) })
	}
	b.prepend(bgp.SetAsPathPrepend)
	b.setNextHop(string(bgp.SetNextHop))
	if origin := bgp.SetRouteOrigin.ToInt(); origin >= 0 {
		b.edit(func(s *subject) wire.Attrs { return s.Attrs.WithOrigin(uint8(origin)) })
	}
}

// communityKind is how one kind of community is read and written.
type communityKind[T comparable] struct {
	get   func(wire.Attrs) []T
	set   func(wire.Attrs, []T) wire.Attrs
	parse func(string) (T, error)
	// removes returns the test for the communities that some patterns remove.
	removes func([]string) (func(T) bool, error)
	// unique forbids the same community twice (RFC 8092, 3).
	unique bool
}

var standard = communityKind[uint32]{
	get:   func(a wire.Attrs) []uint32 { return a.List(wire.Communities) },
	set:   func(a wire.Attrs, list []uint32) wire.Attrs { return a.WithList(wire.Communities, list) },
	parse: parseCommunity,
	removes: func(lines []string) (func(uint32) bool, error) {
		p, err := newCommunityPatterns(lines)
		return func(c uint32) bool { return p.match(communityText(c)) }, err
	},
}

var extended = communityKind[uint64]{
	get: wire.Attrs.Extended, set: wire.Attrs.WithExtended, parse: parseExtended,
	// As in GoBGP, any removal also takes those that no pattern can name.
	removes: func(lines []string) (func(uint64) bool, error) {
		set, err := newExtendedSet(lines)
		return func(c uint64) bool { return !transitive(c) || set.match(c) }, err
	},
}

var large = communityKind[[3]uint32]{
	get: wire.Attrs.Large, set: wire.Attrs.WithLarge, parse: parseLarge, unique: true,
	removes: func(lines []string) (func([3]uint32) bool, error) {
		p, err := newLargePatterns(lines)
		return func(c [3]uint32) bool { return p.match(largeText(c)) }, err
	},
}

func (k communityKind[T]) edit(b *builder, option string, lines []string) {
	switch option = strings.ToLower(option); {
	case option == "remove":
		gone, err := k.removes(lines)
		b.check(err)
		b.edit(func(s *subject) wire.Attrs { return k.set(s.Attrs, slices.DeleteFunc(k.get(s.Attrs), gone)) })
	case option == "add" || option == "replace":
		given := make([]T, len(lines))
		for i, line := range lines {
			var err error
			given[i], err = k.parse(line)
			b.check(err)
		}
		b.edit(func(s *subject) wire.Attrs {
			var list []T
			if option == "add" {
				list = k.get(s.Attrs)
			}
			for _, c := range given {
				if !k.unique || !slices.Contains(list, c) {
					list = append(list, c)
				}
			}
			return k.set(s.Attrs, list)
		})
	case len(lines) > 0:
		b.check(fmt.Errorf("options %q is not known: use add, remove or replace", option))
	}
}

// setMED leaves the MED alone if the result would not fit.
func (b *builder) setMED(text string) {
	if text == "" {
		return
	}
	value, err := strconv.ParseInt(text, 10, 64)
	if err != nil || max(value, -value) > math.MaxUint32 {
		b.check(fmt.Errorf("set-med %q is not a number of up to 4294967295, with or without a sign", text))
	}
	relative := text[0] == '+' || text[0] == '-'
	b.edit(func(s *subject) wire.Attrs {
		med := value
		if old, _ := s.Attrs.Number(wire.MED); relative {
			med += int64(old)
		}
		if med < 0 || med > math.MaxUint32 {
			return s.Attrs
		}
		return s.Attrs.WithNumber(wire.MED, uint32(med))
	})
}

func (b *builder) prepend(p oc.SetAsPathPrepend) {
	if p.As == "" && p.RepeatN == 0 {
		return
	}
	given, err := strconv.ParseUint(p.As, 10, 32)
	if p.As != "last-as" && (err != nil || given == 0) {
		b.check(fmt.Errorf("set-as-path-prepend: %q is neither last-as nor an AS from 1 to 4294967295", p.As))
	}
	b.edit(func(s *subject) wire.Attrs {
		path, as, kind := s.Attrs.ASPath(), uint32(given), uint8(wire.Sequence)
		if list := appendSequence(make([]uint32, 0, 32), path); as == 0 && len(list) > 0 {
			as = list[0]
		}
		if as == 0 {
			return s.Attrs
		}
		if s.ToMember {
			kind = wire.ConfedSequence
		}
		return s.Attrs.WithASPath(path.Prepend(kind, slices.Repeat([]uint32{as}, int(p.RepeatN))...))
	})
}

func (b *builder) setNextHop(text string) {
	var choose func(*subject) netip.Addr
	switch strings.ToLower(text) {
	case "":
		return
	case "self":
		choose = func(s *subject) netip.Addr { return s.LocalAddress }
	case "peer-address":
		choose = func(s *subject) netip.Addr { return s.Neighbor }
	case "unchanged":
		choose = func(s *subject) netip.Addr { return s.OriginalNextHop }
	default:
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.Zone() != "" {
			b.check(fmt.Errorf("set-next-hop %q is not an address, self, peer-address or unchanged", text))
		}
		choose = func(*subject) netip.Addr { return addr }
	}
	b.edit(func(s *subject) wire.Attrs {
		// A path that was added here has no next hop of its own to keep.
		hop := choose(s)
		if !hop.IsValid() || hop.IsUnspecified() && hop == s.OriginalNextHop || hop == s.Attrs.NextHop() {
			return s.Attrs
		}
		return s.Attrs.WithNextHop(hop)
	})
}
