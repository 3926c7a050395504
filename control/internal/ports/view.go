package ports

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"carom/control/internal/audit"
	"carom/control/internal/bfd"
	"carom/control/internal/config"
	"carom/control/internal/export"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/dataplane"
)

// View is the host as the dataplane and the RIB should see it.
type View struct {
	Config *config.Config
	Host   *kernel.Host
	audit.Report
	// Failed are the ports that would not open.
	Failed []string
}

// Served describes to the dataplane the ports that are not left to Linux, the
// virtual MAC addresses on them, and the links below them all.
func (v View) Served() (ports []dataplane.Port) {
	trunks := map[int]bool{}
	for _, link := range v.Host.Links {
		if link.Kind == "vlan" && !trunks[link.Parent] {
			for _, below := range v.Host.Below(link) {
				trunks[below.Index] = true
			}
		}
	}
	listed, prompt := map[string]bool{}, v.withBFD()
	add := func(name string, edit func(*dataplane.Port)) {
		link, audited := v.Host.Link(name), v.Ports[name]
		port := dataplane.Port{
			Name: name, Index: link.Index, Up: link.Up, MTU: link.MTU, Addrs: link.Prefixes(), NoLinkLayer: !link.Ethernet,
			Bridge: link.Kind == "bridge",
			IPv4:   audited.IPv4, IPv6: audited.IPv6, Stack: v.Host.Stack(link), Trunk: trunks[link.Index], Prompt: prompt[link.Index],
			Tracked: audited.Tracked && audited.Left == "",
		}
		copy(port.MAC[:], link.MAC)
		edit(&port)
		ports, listed[name] = append(ports, port), true
	}
	for _, port := range v.Config.Interfaces {
		if v.Ports[port.Name].Left == "" {
			add(port.Name, func(p *dataplane.Port) {
				if p.Stack != nil && p.Stack.ReceiveOnly { // a port must send too
					p.Stack = nil
				}
			})
		}
	}
	aliases := v.Host.Aliases(v.Config.PortNames())
	for _, name := range slices.Sorted(maps.Keys(aliases)) {
		// One that has not been audited yet waits.
		if audited, ok := v.Ports[name]; ok && audited.Left == "" && listed[aliases[name]] {
			add(name, func(p *dataplane.Port) { p.AliasOf = aliases[name] })
		}
	}
	for _, port := range ports {
		for i := 0; port.Stack != nil && i < len(port.Stack.Wires); i++ {
			if wire := port.Stack.Wires[i]; !listed[wire] {
				add(wire, func(p *dataplane.Port) { p.WireOnly, p.Addrs = true, nil })
			}
		}
	}
	return ports
}

// addresses returns the host's global ones, outside any VRF.
func (v View) addresses() (addrs []netip.Addr) {
	for _, link := range v.Host.Links {
		if !link.Up || link.Kind == "vrf" || v.Host.LinkAt(link.Master).Kind == "vrf" {
			continue
		}
		for _, prefix := range link.Prefixes() {
			if prefix.Addr().IsGlobalUnicast() {
				addrs = append(addrs, prefix.Addr())
			}
		}
	}
	return addrs
}

// withBFD returns the indices of the links that BFD's packets may come in by.
func (v View) withBFD() map[int]bool {
	indices, gateways := map[int]bool{}, v.Config.BFDGateways()
	for _, port := range v.Config.Interfaces {
		link := v.Host.Link(port.Name)
		if port.BFD != nil || slices.ContainsFunc(gateways, func(peer bfd.Peer) bool {
			return peer.Interface == port.Name || peer.Interface == "" && slices.ContainsFunc(link.Addrs, func(a kernel.Addr) bool { return a.Contains(peer.Addr) })
		}) {
			for _, l := range append(v.Host.Below(link), link) {
				indices[l.Index] = true
			}
		}
	}
	return indices
}

// forwards counts the ports from which Linux forwards a family, and those from which it should but does not.
func (v View) forwards(is4 bool) (on, off int) {
	for _, port := range v.Ports {
		family := port.IPv6
		if is4 {
			family = port.IPv4
		}
		if family.LinuxForwards {
			on++
		} else if !family.Ignored && !port.InVRF {
			off++
		}
	}
	return on, off
}

func (v View) linuxForwards() bool {
	on4, _ := v.forwards(true)
	on6, _ := v.forwards(false)
	return on4+on6 > 0
}

// Links describes the interfaces to the RIB.
func (v View) Links(served []dataplane.Port) map[int]rib.Link {
	links, forwards, isPort, sends := map[int]rib.Link{}, v.linuxForwards(), v.Config.PortNames(), map[int]bool{}
	for _, port := range served {
		sends[port.Index] = !port.WireOnly && (port.Stack == nil || !port.Stack.ReceiveOnly) && !slices.Contains(v.Failed, port.Name)
	}
	for _, link := range v.Host.Links {
		links[link.Index] = rib.Link{Name: link.Name, Running: link.Running, Port: isPort(link.Name) || sends[link.Index], ByLinux: !sends[link.Index] && forwards}
	}
	return links
}

// need is what Linux must have routes for.
func (v View) need() (need export.Need) {
	need.All = len(v.Failed) > 0 || v.Config.FiltersUseLinux()
	for _, port := range v.Ports {
		need.All = need.All || port.Tracked || port.Left != "" && !port.InVRF
	}
	for _, claim := range v.Claims {
		need.Destinations = append(need.Destinations, claim.Destination)
	}
	if !v.linuxForwards() {
		return export.Need{}
	}
	return need
}

// beyond returns the subnets whose packets need not visit a worker on their way to Linux.
func (v View) beyond(allLinuxs func(netip.Prefix) bool) (subnets []netip.Prefix) {
	_, off4 := v.forwards(true)
	_, off6 := v.forwards(false)
	for _, link := range v.Host.Links {
		for _, a := range link.Addrs {
			// Where Linux does not forward, the worker counts the drop.
			if (a.Addr().Is4() && off4 == 0 || a.Addr().Is6() && off6 == 0) && allLinuxs(a.Masked()) {
				subnets = append(subnets, a.Masked())
			}
		}
	}
	return subnets
}

// Detours names the routes that only Linux could forward by, where it does not.
// dropping means that packets have been dropped for that.
func (v View) Detours(detours []rib.Detour, dropping bool) (problems []problem.Problem) {
	for _, family := range []struct {
		is4          bool
		name, sysctl string
	}{{true, "IPv4", audit.Forward4}, {false, "IPv6", audit.Forward6}} {
		links := slices.Clone(v.Failed)
		for _, d := range detours {
			if d.IPv4 == family.is4 {
				links = append(links, d.Link)
			}
		}
		slices.Sort(links)
		if _, off := v.forwards(family.is4); off > 0 && (len(links) > 0 || dropping) {
			problems = append(problems, problem.LinuxMustForward.Of(strings.ToLower(family.name),
				"%s that leaves by %s is dropped, because only Linux can send it there and Linux does not forward; "+
					"make that a working port, or %s",
				family.name, cmp.Or(strings.Join(slices.Compact(links), ", "), "an interface that is no port"),
				audit.Forwarding(v.Config, family.sysctl)))
		}
	}
	if detours = slices.DeleteFunc(detours, func(d rib.Detour) bool { return !d.Shadowed.IsValid() }); len(detours) > 0 {
		d := slices.MinFunc(detours, func(a, b rib.Detour) int { return a.Shadowed.Compare(b.Shadowed) })
		problems = append(problems,
			problem.RouteShadowed.Of("",
				"%s should leave by %s, but Linux forwards it and prefers its own route; give that a metric above %d",
				d.Shadowed, d.Link, kernel.Metric))
	}
	return problems
}
