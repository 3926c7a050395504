// Package audit finds what the host's own set-up means for transit traffic: what
// Carom follows, what it must leave to Linux, and what it would bypass.
package audit

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/dataplane"
)

// Report is the result of an audit.
type Report struct {
	Ports map[string]Port
	// Claims are the IPsec policies that could select transit traffic.
	Claims []dataplane.Claim
	// Problems can lose traffic, or ignore a rule. Notices tell what is left to
	// Linux so that they do not. Each has its cause and its cure.
	Problems, Notices []problem.Problem
}

// Port is how one interface is to be treated.
type Port struct {
	IPv4, IPv6 dataplane.Family
	// Left, if set, is why Linux keeps the whole port. InVRF is one such reason.
	Left  string
	InVRF bool
	// Tracked means that Linux gets its traffic, apart from the connections that Carom takes over.
	Tracked bool
}

// conflict is a rule of the host's that Carom's traffic would bypass.
type conflict struct {
	what  string
	ports []string
	// witnessed means that a packet which gets to the end of postrouting shows what the rule does with its connection.
	witnessed bool
}

// Auditor remembers the firewall, which can be large, until it changes.
type Auditor struct {
	firewall ruleset
	claims   []dataplane.Claim
}

// Read audits the host for a configuration. It changes nothing.
func (a *Auditor) Read(c *config.Config, host *kernel.Host) Report {
	r := Report{Ports: map[string]Port{}}
	var ports []kernel.Link
	var conflicts []conflict
	names, shared := slices.Sorted(maps.Keys(host.Aliases(c.PortNames()))), readShared()
	for _, port := range slices.Backward(c.Interfaces) {
		names = slices.Insert(names, 0, port.Name)
	}
	for _, name := range names {
		link := host.Link(name)
		if vrf := vrfOf(host, link); vrf != "" {
			r.Ports[link.Name] = Port{Left: "it is in the VRF " + vrf, InVRF: true}
			r.Notices = append(r.Notices, problem.LeftToLinux.Of(link.Name,
				"interface %s is in the VRF %s, so Linux forwards its traffic; "+
					"take it out of the VRF, or acknowledge this",
				link.Name, vrf))
			r.needForwarding(c, link, "its VRF")
		} else if link.Index != 0 {
			ports, conflicts = append(ports, link), append(conflicts, r.readSettings(c, link, shared)...)
		}
	}
	xdp := c.Dataplane.Mode == dataplane.XDP
	for _, source := range []struct {
		name string
		read func() ([]conflict, error)
	}{
		{"the firewall", func() ([]conflict, error) { return a.firewall.conflicts(ports, host, xdp) }},
		{"iptables-legacy", func() ([]conflict, error) { return legacyConflicts(ports) }},
		{"the policy rules", func() ([]conflict, error) { return policyRules(ports, host) }},
		{"traffic control", func() ([]conflict, error) { return trafficControl(ports, host, xdp) }},
		{"the IPsec policies", func() ([]conflict, error) { return nil, a.readClaims(host) }},
	} {
		found, err := source.read()
		if conflicts = append(conflicts, found...); err != nil {
			r.problem(problem.HostUnreadable, slug(source.name),
				"cannot read %s, which Carom may bypass: %v; it needs CAP_NET_ADMIN, or root", source.name, err)
		}
	}
	if c.Kernel.Conflicts == "accelerate" {
		conflicts = r.track(c, ports, conflicts)
	}
	r.settle(c, conflicts)
	r.Claims = a.claims
	for _, link := range ports {
		if port := r.Ports[link.Name]; port.Left != "" {
			r.needForwarding(c, link, "the port")
		} else if port.Tracked {
			r.needForwarding(c, link, "the start of each connection")
		}
	}
	r.checkClaims(c)
	return r
}

func (r *Report) problem(kind problem.Kind, subject, format string, args ...any) {
	if p := kind.Of(subject, format, args...); !slices.Contains(r.Problems, p) {
		r.Problems = append(r.Problems, p)
	}
}

// slug makes the subject of a problem from the words for a rule.
func slug(what string) string {
	isBreak := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' && r != '.' }
	return strings.Join(strings.FieldsFunc(strings.TrimPrefix(what, "the "), isBreak), "-")
}

// track marks the ports whose connections Carom can take over, and returns the conflicts that remain.
func (r *Report) track(c *config.Config, ports []kernel.Link, conflicts []conflict) (remaining []conflict) {
	if !canAccelerate(c) {
		return conflicts
	}
	served := map[string]bool{}
	for _, link := range ports {
		served[link.Name] = link.HasXDP()
	}
	for _, found := range conflicts {
		var left []string
		for _, name := range found.ports {
			if found.witnessed && served[name] {
				r.setTracked(name)
			} else {
				left = append(left, name)
			}
		}
		if left != nil {
			remaining = append(remaining, conflict{what: found.what, ports: left})
		}
	}
	// The last port has nowhere else to send to, so its traffic need not be looked up on its way to Linux.
	untracked := slices.DeleteFunc(namesOf(ports), func(name string) bool { return r.Ports[name].Tracked })
	if len(untracked) == 1 && len(ports) > 1 && served[untracked[0]] {
		r.setTracked(untracked[0])
	}
	return remaining
}

func (r *Report) setTracked(name string) {
	port := r.Ports[name]
	port.Tracked = true
	r.Ports[name] = port
}

// settle leaves the ports of each conflict to Linux, or else names it.
func (r *Report) settle(c *config.Config, conflicts []conflict) {
	const named = 20
	yield := c.Kernel.Conflicts != "warn"
	for i, found := range conflicts {
		for _, name := range found.ports {
			if port := r.Ports[name]; yield && port.Left == "" {
				port.Left = "Carom would bypass " + found.what
				r.Ports[name] = port
			}
		}
		switch on := some(found.ports); {
		case i >= named && !yield:
			r.problem(problem.HostRule, "more", "Carom bypasses %d more of the host's rules; to have them obeyed, %s",
				len(conflicts)-named, r.ruleCure(c, conflicts[named]))
		case !yield:
			r.problem(problem.HostRule, slug(found.what),
				"Carom bypasses %s on %s; remove that, or to have it obeyed, %s",
				found.what, on, r.ruleCure(c, found))
		case i < named:
			r.Notices = append(r.Notices, problem.LeftToLinux.Of(slug(found.what),
				"Linux forwards the traffic of %s, because of %s; remove that, or acknowledge this", on, found.what))
		}
	}
}

// vrfOf also finds the VRF of a port's bridge or bond.
func vrfOf(host *kernel.Host, link kernel.Link) string {
	for depth := 0; link.Master != 0 && depth < len(host.Links); depth++ {
		if link = host.LinkAt(link.Master); link.Kind == "vrf" {
			return link.Name
		}
	}
	return ""
}

// passes reports whether a port's frames pass a link: itself, or one below.
func passes(host *kernel.Host, port kernel.Link, accepts func(kernel.Link) bool) bool {
	return accepts(port) || slices.ContainsFunc(host.Below(port), accepts)
}

// some lists a few names.
func some(names []string) string {
	const shown = 8
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}

func namesOf(ports []kernel.Link) (names []string) {
	for _, p := range ports {
		names = append(names, p.Name)
	}
	return names
}
