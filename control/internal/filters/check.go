package filters

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"carom/control/internal/audit"
	"carom/control/internal/config"
	"carom/control/internal/problem"
	"carom/dataplane"
	"carom/internal/text/typed"
	"carom/internal/traffic/filter"
)

// Check reads a configuration's filters with their lists, and returns the warnings about them.
func Check(c *config.Config) ([]string, error) {
	sources, noted, err := readFilters(context.Background(), c)
	if err != nil {
		return nil, err
	}
	var compiled []*filter.Filter
	for _, s := range sources {
		compiled = append(compiled, filter.Compile(s.name, s.rules))
	}
	return append(noted, warnings(c, compiled)...), nil
}

func warnings(c *config.Config, compiled []*filter.Filter) (list []string) {
	const most = 20
	warn := func(key, format string, args ...any) { list = append(list, c.Errorf(key, format, args...).Error()) }
	used := map[string]bool{}
	for i, port := range c.Interfaces {
		used[port.FilterIn], used[port.FilterOut] = true, true
		if port.URPF == "strict" && c.Balancing() && port.OSPF != nil && !port.OSPF.Passive {
			warn(fmt.Sprintf("interface[%d].urpf", i), `balanced traffic does not come by the shortest path, so a strict check inside the fabric drops it: use "loose" here`)
		}
	}
	var names typed.Index
	for i, f := range c.Filters {
		if earlier := names.Add(f.Name); earlier != "" {
			warn(fmt.Sprintf("filter[%d].name", i), "%q and %q are two filters: merge them, or name one otherwise", earlier, f.Name)
		}
		if !used[f.Name] {
			warn(fmt.Sprintf("filter[%d]", i), "no interface uses %q: name it in filter_in or filter_out", f.Name)
		}
		unreachable := compiled[i].Unreachable()
		for j := range f.Rules {
			if isICMPForIPv6(compiled[i].Rules[j]) {
				unreachable[j] = -1
			}
		}
		for n, j := range slices.Sorted(maps.Keys(unreachable)) {
			key := fmt.Sprintf("filter[%d].rule[%d]", i, j)
			if n == most {
				warn(key, "rule %d of %q and %d more can never match either", j+1, f.Name, len(unreachable)-most-1)
				break
			} else if by := unreachable[j]; by >= 0 {
				warn(key, "rule %d of %q can never match, because rule %d takes its packets first", j+1, f.Name, by+1)
			} else {
				warn(key, "rule %d of %q can never match: no packet has both its addresses' family, and its protocol, ports, flags and kind of fragment", j+1, f.Name)
			}
		}
	}
	return list
}

// isICMPForIPv6 finds "icmp" where "icmpv6" was meant.
func isICMPForIPv6(r filter.Rule) bool {
	only6 := func(list []netip.Prefix) bool {
		return list != nil && !slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Addr().Is4() })
	}
	m := r.Matches[0]
	return slices.Equal(m.Protocols, []filter.Range{{First: 1, Last: 1}}) && (only6(m.Sources) || only6(m.Destinations))
}

// Gaps names the traffic that passes a configuration's guards by, given the ports that the dataplane serves.
func Gaps(c *config.Config, served []dataplane.Port) (problems []problem.Problem) {
	forwards, tracked, anyForwards, stops := map[string]bool{}, map[string]bool{}, false, false
	for _, p := range served {
		forwards[p.Name], tracked[p.Name] = p.IPv4.LinuxForwards || p.IPv6.LinuxForwards, p.Tracked
		anyForwards = anyForwards || forwards[p.Name]
		stops = stops || !p.WireOnly && !forwards[p.Name]
	}
	var open, left []string
	for _, port := range c.Interfaces {
		in, out := port.JudgesIncoming(), port.FilterOut != ""
		if forwarded, isServed := forwards[port.Name]; !isServed && (in || out) || tracked[port.Name] && out {
			left = append(left, port.Name)
		} else if in && forwarded || out && anyForwards {
			open = append(open, port.Name)
		}
	}
	if left != nil {
		problems = append(problems, problem.FilterNotEnforced.Of("",
			"the filters and urpf of %s are not enforced, because Linux forwards for it; "+
				"move them to nftables, or remove the cause that `carom show interfaces` gives", few(left)))
	}
	if open != nil {
		problems = append(problems, problem.FilterOpenInLinux.Of("",
			"Linux's forwarding is on, so traffic through %s is unfiltered whenever Carom is not running, "+
				"and what Linux forwards passes no filter_out; if Linux must forward, %s; "+
				"if not, run `sysctl net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0`",
			few(open), audit.MovingFilters(c)))
	}
	if c.FiltersUseLinux() && stops {
		problems = append(problems, problem.LinuxMustForward.Of("filter",
			"packets that a filter gives to Linux are dropped where Linux does not forward; "+
				"give those rules another action, or %s", audit.Forwarding(c, audit.ForwardBoth)))
	}
	return problems
}

func few(names []string) string {
	if len(names) > 4 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:3], ", "), len(names)-3)
	}
	return strings.Join(names, ", ")
}
