package balancing

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/ospf"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
)

// hazards are the routers on which a detour could lose a packet that the shortest
// path delivers. Each is 0 if there is none.
type hazards struct {
	// suspect stops all balancing, unvouched that by source routes, and
	// interiorOnly that of destinations from outside OSPF.
	suspect, unvouched, interiorOnly ospf.ID
}

// survey watches the routers around this one, and finds each area's hazards.
func (b *Subsystem) survey(c *config.Config) {
	targets, members := map[netip.Addr]ospf.ID{}, map[netip.Addr]bool{}
	for _, a := range b.areas {
		maps.Copy(targets, a.model.Watched())
		for i, l := range a.model.Links {
			members[a.model.Nodes[l.From].ID.Addr()], members[a.model.Edges[i].Data.Addr()] = true, true
		}
	}
	b.watcher.update(targets, members, c.OSPF.SPF.Longest())
	b.health = fabric.Health{Suspect: b.watcher.suspect(), InteriorOnly: len(b.areas) > 0 && b.interiorOnly()}
	for id, a := range b.areas {
		now := hazards{suspect: cmp.Or(b.health.Suspect, a.model.Suspect()), interiorOnly: a.model.InteriorOnly()}
		if c.Balancing() && c.Balance.Encap == "lsrr" && !c.Balance.ForeignSourceRoutes {
			now.unvouched = a.model.Unvouched()
		}
		if c.Balancing() && now.suspect != a.suspect {
			b.env.Log.Warn("balancing changed for a router that does not answer", "area", id, "router", cmp.Or(now.suspect, a.suspect), "paused", now.suspect != 0)
		}
		a.hazards = now
	}
}

// interiorOnly reports whether this router surely lacks the routes that others may have from BGP.
func (b *Subsystem) interiorOnly() bool {
	routes := b.RIB.Status().Routes
	_, hasDefault := b.RIB.Best(netip.PrefixFrom(netip.IPv4Unspecified(), 0))
	return !hasDefault && !slices.ContainsFunc([]rib.Source{rib.Runtime, rib.Static, rib.Kernel, rib.File, rib.BGP}, func(s rib.Source) bool { return routes[s.String()] > 0 })
}

// warnings explains the hazards that matter to a router.
func (h hazards) warnings(c *config.Config) (warnings []string) {
	if h.suspect != 0 {
		warnings = append(warnings, fmt.Sprintf("router %s does not answer on TCP port %d, so packets take shortest paths until it does or OSPF drops it", h.suspect, watchPort))
	}
	if h.unvouched != 0 {
		warnings = append(warnings, fmt.Sprintf("router %s may drop source routes, so gre-udp is used: set balance.foreign_source_routes if all routers accept them", h.unvouched))
	}
	if h.interiorOnly != 0 && c.BGP != nil {
		warnings = append(warnings, fmt.Sprintf("router %s has no routes but OSPF's, so other destinations take shortest paths: run BGP there", h.interiorOnly))
	}
	return warnings
}

// Problems names what pauses balancing, or may lose balanced packets.
func (b *Subsystem) Problems() []problem.Problem {
	c, problems := b.env.Config(), problem.Balancing.Each("watch", b.watcher.problems())
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(b.areas)) {
		if c.Balancing() {
			problems = append(problems, b.areas[id].problems(c, id)...)
		}
	}
	if c.Balancing() {
		problems = append(problems, b.measured.problems()...)
	}
	for _, port := range c.Interfaces {
		if advertise.IsFabricPort(port) && b.areas[port.OSPF.Area] != nil && strictFilter(port.Name) {
			problems = append(problems,
				problem.Balancing.Of(port.Name,
					"balancing: strict rp_filter on %s drops detoured packets for this host: "+
						"set net.ipv4.conf.%[1]s.rp_filter to 2", port.Name))
		}
	}
	return problems
}

func (a *balancedArea) problems(c *config.Config, id ospf.ID) (problems []problem.Problem) {
	subject := "area-" + id.String()
	for _, w := range append(a.hazards.warnings(c), a.unheeded(c)...) {
		problems = append(problems, problem.Balancing.Of(subject, "balancing: %s", w))
	}
	if shortfall := a.shortfall(); shortfall != "" && !c.Balance.Advise {
		problems = append(problems, problem.GuaranteeBroken.Of(subject,
			"balancing: %s: mend the link or router that has failed, add capacity, or lower the demands", shortfall))
	}
	return problems
}

// strictFilter follows Linux, which takes the greater of the two settings.
func strictFilter(name string) bool {
	read := func(name string) string {
		text, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + name + "/rp_filter")
		return strings.TrimSpace(string(text))
	}
	return max(read("all"), read(name)) == "1"
}
