package config

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/wire"
	"carom/internal/tables/routefile"
)

// shortestConditional bounds how many routes are searched for bgp.announce_if_reachable.
const shortestConditional = 8

func (c *Config) bgpPrefixes(key string, texts []string) (prefixes []netip.Prefix, _ error) {
	for _, text := range texts {
		prefix, err := routefile.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return nil, c.Errorf(key, "%w", err)
		} else if prefix != prefix.Masked() {
			return nil, c.Errorf(key, "%s has host bits set: write %s", prefix, prefix.Masked())
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func (c *Config) validateBGPOrigins() (err error) {
	b := c.BGP
	if b.Prefixes, err = c.bgpPrefixes("bgp.announce", b.Announce); err != nil {
		return err
	} else if b.Conditional, err = c.bgpPrefixes("bgp.announce_if_reachable", b.AnnounceIfReachable); err != nil {
		return err
	}
	for _, prefix := range b.Conditional {
		if prefix.Bits() < shortestConditional {
			return c.Errorf("bgp.announce_if_reachable", "%s is too wide: give a prefix of at least %d bits", prefix, shortestConditional)
		} else if slices.Contains(b.Prefixes, prefix) {
			return c.Errorf("bgp.announce_if_reachable", "%s is also in announce, and so is always announced: keep one of the two", prefix)
		}
	}
	for _, source := range b.Redistribute {
		if !slices.Contains([]string{"static", "connected", "ospf"}, source) {
			return c.Errorf("bgp.redistribute", "%q cannot be redistributed: use \"static\", \"connected\" or \"ospf\"", source)
		}
	}
	if key := b.keyForOwnSpeaker(); key != "" && b.Remote != "" {
		return c.Errorf(key, "it needs Carom's own speaker, and so applies only with config")
	}
	return nil
}

// keyForOwnSpeaker names a key that is set and that GoBGP cannot follow, if there is one.
func (b *BGP) keyForOwnSpeaker() string {
	switch {
	case len(b.Redistribute) > 0:
		return "bgp.redistribute"
	case len(b.Roles) > 0:
		return "bgp.roles"
	}
	return ""
}

func (c *Config) validateBGPForOwnSpeaker() error {
	b := c.BGP
	speaker, reason, _ := b.File.Speaker(b.Speaker) // it has been checked
	if key := b.keyForOwnSpeaker(); key != "" && speaker != conf.Carom {
		return c.Errorf(key, "it needs Carom's own speaker, and GoBGP would run because %s", reason)
	}
	b.OurRoles = map[string]wire.Role{}
	for _, name := range slices.Sorted(maps.Keys(b.Roles)) {
		role, err := wire.ParseRole(b.Roles[name])
		if err != nil {
			return c.Errorf("bgp.roles", "%w", err)
		} else if err := c.giveRole(name, role); err != nil {
			return err
		}
	}
	return nil
}

// giveRole files a role under the name that GoBGP's file has for a group or a neighbour.
func (c *Config) giveRole(name string, role wire.Role) error {
	b := c.BGP
	for _, group := range b.File.PeerGroups {
		if group.Config.PeerGroupName == name {
			b.OurRoles[name] = role
			return nil
		}
	}
	wanted, _ := netip.ParseAddr(name)
	for i := range b.File.Neighbors {
		n := &b.File.Neighbors[i]
		if addr, err := netip.ParseAddr(conf.Name(n)); conf.Name(n) != name && (err != nil || addr != wanted) {
			continue
		} else if !b.File.External(n) {
			return c.Errorf("bgp.roles", "%s is not an eBGP neighbour, and only those have roles", name)
		}
		b.OurRoles[conf.Name(n)] = role
		return nil
	}
	return c.Errorf("bgp.roles", "%s has no neighbour or peer group %q", b.File.Path, name)
}
