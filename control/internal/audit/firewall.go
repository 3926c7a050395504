package audit

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// This finds the ports whose traffic a firewall could touch. It understands
// tests of the interfaces, and takes every other test to match.

// Hooks that package unix lacks.
const inetIngress, netdevEgress = 5, 1

var transitHooks = []uint32{unix.NF_INET_PRE_ROUTING, unix.NF_INET_FORWARD, unix.NF_INET_POST_ROUTING}

var familyNames = map[uint8]string{unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6", unix.NFPROTO_INET: "inet", unix.NFPROTO_NETDEV: "netdev"}

// scope is the ports that a packet may have come in on and leave by, with a rune for the position of each.
type scope struct{ in, out string }

func kindOf(chainType string) string {
	if chainType == "nat" {
		return "NAT"
	}
	return "firewall"
}

func (s *ruleset) conflicts(ports []kernel.Link, host *kernel.Host, xdp bool) ([]conflict, error) {
	err, key, all := s.refresh(), fmt.Append(nil, xdp), make([]rune, len(ports))
	for i, p := range ports {
		all[i], key = rune(i), fmt.Append(key, p.Name, p.Index, namesOf(host.Below(p)))
	}
	if string(key) == s.judged {
		return s.found, err
	}
	s.judged, s.found = string(key), nil
	for _, name := range s.order {
		c, w := s.chains[name], walk{s, ports, make([]bool, len(all)), map[visit]bool{}}
		if at, bypassed := c.entry(name.family, ports, host, scope{string(all), string(all)}, xdp); bypassed {
			w.enter(name, at)
		}
		var touched []string
		for i, is := range w.touched {
			if is {
				touched = append(touched, ports[i].Name)
			}
		}
		if touched != nil {
			what := fmt.Sprintf("the %s rules of the chain %s %s %s", kindOf(c.kind), familyNames[name.family], name.table, name.name)
			s.found = append(s.found, conflict{what: what, ports: touched, witnessed: name.family != unix.NFPROTO_NETDEV && c.hook != inetIngress})
		}
	}
	return s.found, err
}

// entry returns the scope of the transit traffic that Linux would show to a chain, and Carom does not.
func (c *chain) entry(family uint8, ports []kernel.Link, host *kernel.Host, all scope, xdp bool) (_ scope, bypassed bool) {
	const queuePriority = -450
	own := keep(all.in, ports, func(p kernel.Link) bool {
		return len(c.devices) > 0 && passes(host, p, func(l kernel.Link) bool { return slices.Contains(c.devices, l.Name) })
	})
	switch {
	case !c.base || familyNames[family] == "":
		return all, false
	case family == unix.NFPROTO_NETDEV && c.hook == netdevEgress:
		return scope{all.in, own}, xdp
	case family == unix.NFPROTO_NETDEV || c.hook == inetIngress:
		return scope{own, all.out}, xdp
	}
	return all, slices.Contains(transitHooks, c.hook) && (xdp || c.hook != unix.NF_INET_PRE_ROUTING || c.priority >= queuePriority)
}

func keep(set string, ports []kernel.Link, accepts func(kernel.Link) bool) string {
	return string(slices.DeleteFunc([]rune(set), func(i rune) bool { return !accepts(ports[i]) }))
}

// walk follows one base chain through those that it goes to.
type walk struct {
	*ruleset
	ports   []kernel.Link
	touched []bool
	seen    map[visit]bool
}

type visit struct {
	chainName
	scope
}

func (w walk) enter(name chainName, at scope) {
	c := w.chains[name]
	if c == nil || at.in == "" || at.out == "" || w.seen[visit{name, at}] {
		return
	}
	if w.seen[visit{name, at}] = true; c.drops {
		w.touch(at)
	}
	for _, r := range c.rules {
		narrowed := at
		for _, test := range r.tests {
			narrowed = test.narrow(narrowed, w.ports)
		}
		if r.acts {
			w.touch(narrowed)
		} else if r.target != "" {
			w.enter(chainName{name.family, name.table, r.target}, narrowed)
		}
	}
}

// touch marks the side with fewer ports. Linux then sees both directions of all that the rule can match.
func (w walk) touch(at scope) {
	for _, i := range slices.MinFunc([][]rune{[]rune(at.in), []rune(at.out)}, func(a, b []rune) int { return len(a) - len(b) }) {
		w.touched[i] = true
	}
}

func (t interfaceTest) narrow(at scope, ports []kernel.Link) scope {
	matches := func(p kernel.Link) bool {
		field := binary.NativeEndian.AppendUint32(nil, uint32(p.Index))
		if t.key == unix.NFT_META_IIFNAME || t.key == unix.NFT_META_OIFNAME {
			field = append([]byte(p.Name), make([]byte, unix.IFNAMSIZ)...)
		}
		return bytes.HasPrefix(field, t.value) != t.negated // a name with a star is compared without its end
	}
	switch t.key {
	case unix.NFT_META_IIF, unix.NFT_META_IIFNAME:
		at.in = keep(at.in, ports, matches)
	case unix.NFT_META_OIF, unix.NFT_META_OIFNAME:
		at.out = keep(at.out, ports, matches)
	}
	return at
}
