package balancing

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/ospf/wire"
	"carom/control/internal/rib"
	"carom/dataplane"
)

// A packet may take a detour only if the intermediate has its route, and its
// pair's weights only if it is certain where that route leaves the fabric.

// listedSources are those whose routes the other routers may or may not have.
var listedSources = []rib.Source{rib.Connected, rib.Runtime, rib.Static, rib.Kernel, rib.File}

// listRoutes returns the body of the LSA that has this router's routes from those sources.
func (b *Subsystem) listRoutes(c *config.Config, host *kernel.Host) []byte {
	ways, counts := map[int]fabric.Way{}, b.RIB.Status().Routes
	for _, port := range c.Interfaces {
		if port.Edge != nil {
			ways[host.Link(port.Name).Index] = fabric.Gateway
		} else if advertise.IsFabricPort(port) {
			ways[host.Link(port.Name).Index] = fabric.Onward
		}
	}
	var routes []fabric.Route
	for _, a := range host.Link("lo").Addrs {
		if a.Addr().IsGlobalUnicast() {
			routes = append(routes, fabric.Route{Prefix: netip.PrefixFrom(a.Addr(), a.Addr().BitLen()), Way: fabric.Attached})
		}
	}
	for _, source := range listedSources {
		if n := counts[source.String()]; n == 0 || n > fabric.MaxListedRoutes {
			continue
		}
		prefixes := b.RIB.Won(func(s rib.Source) bool { return s == source })
		slices.SortFunc(prefixes, netip.Prefix.Compare)
		for _, prefix := range prefixes {
			best, _ := b.RIB.Best(prefix)
			if way, ok := wayOf(best, ways); ok && !prefix.Addr().IsLinkLocalUnicast() {
				routes = append(routes, fabric.Route{Prefix: prefix, Way: way})
			}
		}
	}
	return fabric.EncodeRoutes(routes[:min(len(routes), fabric.MaxListedRoutes)])
}

// wayOf says where a route leads, unless it discards, or leaves by a port that has no part in the fabric.
func wayOf(best rib.Best, ways map[int]fabric.Way) (way fabric.Way, ok bool) {
	for _, n := range best.NextHops {
		here := ways[n.Ifindex]
		if here != fabric.Onward && best.Source == rib.Connected {
			here = fabric.Attached
		}
		if here == 0 {
			return 0, false
		}
		way = max(way, here)
	}
	return way, way != 0 && best.Action == dataplane.Forward
}

// egressCache has the egress routers of one version of OSPF.
type egressCache struct {
	// calculation is the route calculation that they follow.
	calculation uint64
	routers     map[netip.Prefix]ospf.ID
}

// calculationOf changes whenever a speaker's routes may have.
func calculationOf(s *speaker.Speaker) uint64 {
	if s == nil {
		return 0
	}
	installed, needed := s.Progress()
	return 1 + installed + needed
}

func (cache *egressCache) update(s *speaker.Speaker, calculation uint64, snapshots []ospf.Snapshot) {
	if cache.calculation == calculation {
		return
	}
	*cache = egressCache{calculation, map[netip.Prefix]ospf.ID{}}
	for _, snapshot := range snapshots {
		maps.Copy(cache.routers, fabric.Egresses(snapshot, func() map[netip.Prefix][]ospf.ID { return announcers(s, snapshot.Area) }))
	}
}

// announcers returns the routers whose LSAs, in an area or beyond all, each describe one prefix.
func announcers(s *speaker.Speaker, area ospf.ID) map[netip.Prefix][]ospf.ID {
	all := map[netip.Prefix][]ospf.ID{}
	for _, lsa := range s.Database() {
		text, _, _ := strings.Cut(lsa.Content, ",")
		prefix, err := netip.ParsePrefix(text)
		var router ospf.ID
		if err == nil && router.UnmarshalText([]byte(lsa.Router)) == nil && (lsa.Area == "" || lsa.Area == area.String()) {
			all[prefix] = append(all[prefix], router)
		}
	}
	return all
}

// markRoutes tells the RIB which routes may be balanced, and where they leave the fabric.
func (b *Subsystem) markRoutes(c *config.Config) {
	if !c.Balancing() {
		b.RIB.SetFabric(rib.Fabric{})
		return
	}
	f, pairs := rib.Fabric{Prefixes: map[netip.Prefix]rib.Mark{}, AllShared: c.Balance.SharedRoutes}, c.Balance.Scheme == "lb-pair"
	sharedIn, egresses := map[netip.Prefix]int{}, map[netip.Prefix]ospf.ID{}
	for _, a := range b.areas {
		if !a.model.SameRoutes(a.sharedFor) {
			a.shared, a.sharedFor = a.model.SharedRoutes(), a.model
		}
		for prefix := range a.shared {
			sharedIn[prefix]++
		}
		maps.Copy(egresses, a.shared)
		f.LacksOSPF3 = f.LacksOSPF3 || a.ipv6.lacking != 0
	}
	for _, cache := range b.egresses {
		maps.Copy(egresses, cache.routers)
	}
	for prefix, egress := range egresses {
		mark := rib.Mark{Shared: sharedIn[prefix] == len(b.areas)}
		if pairs && egress != 0 && (mark.Shared || sharedIn[prefix] == 0) {
			mark.Egress = egress.Addr()
		}
		if mark != (rib.Mark{}) {
			f.Prefixes[prefix] = mark
		}
	}
	b.RIB.SetFabric(f)
}

// ipv6Gaps are the routers at which OSPFv3 differs from the OSPFv2 that the plan is made from. Each may be 0.
type ipv6Gaps struct {
	// lacking is an intermediate without OSPFv3, and differing a router whose links or costs are others there.
	lacking, differing ospf.ID
}

// compareVersions finds no gaps unless this router runs OSPFv3 in the area.
func compareVersions(v2 ospf.Snapshot, bouncers []ospf.ID, all []ospf.Snapshot) (gaps ipv6Gaps) {
	at := slices.IndexFunc(all, func(s ospf.Snapshot) bool { return s.Area == v2.Area })
	if at < 0 || len(all[at].Routers) < 2 {
		return gaps
	}
	links := map[ospf.ID][]string{}
	for _, r := range all[at].Routers {
		links[r.ID] = linksOf(r)
	}
	for _, r := range slices.Backward(v2.Routers) {
		v3, runs := links[r.ID]
		if !runs && slices.Contains(bouncers, r.ID) {
			gaps.lacking = r.ID
		}
		if !slices.Equal(v3, linksOf(r)) {
			gaps.differing = r.ID
		}
	}
	return gaps
}

// linksOf describes a router's links in a way that is the same for both versions.
func linksOf(r ospf.AreaRouter) (links []string) {
	for _, l := range r.Links {
		if l.Type == wire.LinkTransit {
			l.To = 0
		}
		links = append(links, fmt.Sprint(l.To, " ", l.Cost))
	}
	slices.Sort(links)
	return links
}
