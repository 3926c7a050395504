package config

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// RouteFile is one [[route_file]].
type RouteFile struct {
	Path string   `toml:"path"`
	Via  []string `toml:"via"`
	Peer string   `toml:"peer"`
	Type string   `toml:"type"`
}

// Options returns how to read the file.
func (f RouteFile) Options() (routefile.Options, error) {
	via, err := parseGateways(f.Via)
	kind, _ := routefile.ParseKind(f.Type)
	return routefile.Options{Via: via, Peer: f.Peer, Kind: kind}, err
}

func parseGateways(texts []string) ([]routefile.NextHop, error) {
	hops, err := routefile.ParseNextHops(texts)
	if len(hops) > routefile.MaxNextHops {
		return nil, fmt.Errorf("%d next hops are more than the limit of %d", len(hops), routefile.MaxNextHops)
	}
	for _, n := range hops {
		if n.Addr.Is6() && n.Addr.IsLinkLocalUnicast() && n.Interface == "" {
			return nil, fmt.Errorf("link-local next hop %s needs its interface, as in %[1]s%%eth0", n.Addr)
		}
	}
	return hops, err
}

// ParseRoute checks a route. The prefix that it returns may have host bits
// set. If there is an error, field names the part that is wrong.
func ParseRoute(r api.NewRoute) (prefix netip.Prefix, target routefile.Target, field string, err error) {
	if prefix, err = routefile.ParsePrefix(r.Prefix); err != nil {
		return prefix, target, "prefix", err
	}
	var known bool
	if target.Kind, known = routefile.ParseKind(r.Type); !known && r.Type != "" {
		return prefix, target, "type", fmt.Errorf("%q is not known: use unicast, blackhole, unreachable or prohibit", r.Type)
	}
	if r.Distance < 0 || r.Distance > 254 {
		return prefix, target, "distance", fmt.Errorf("%d is outside 1 to 254", r.Distance)
	}
	if target.NextHops, err = parseGateways(r.Via); err == nil && (target.Kind == routefile.Unicast) == (len(r.Via) == 0) {
		err = errors.New("a route needs either next hops, or a type such as blackhole")
	}
	for _, n := range target.NextHops {
		if n.Addr.Is4() && prefix.Addr().Is6() {
			err = fmt.Errorf("%s is IPv4 and %s is IPv6: give an IPv6 next hop", n.Addr, prefix)
		}
	}
	return prefix, target, "via", err
}

func (c *Config) validateRoutes() error {
	seen := map[netip.Prefix]bool{}
	for i, route := range c.Routes {
		prefix, _, field, err := ParseRoute(route)
		if err == nil && seen[prefix.Masked()] {
			field, err = "prefix", fmt.Errorf("%s has a route already: list all its next hops in one via", prefix)
		}
		if seen[prefix.Masked()] = true; err != nil {
			return c.Errorf(fmt.Sprintf("route[%d].%s", i, field), "%w", err)
		}
	}
	for i := range c.RouteFiles {
		file, key := &c.RouteFiles[i], fmt.Sprintf("route_file[%d]", i)
		if file.Path == "" {
			return c.Errorf(key, "path is missing")
		}
		file.Path = c.Resolve(file.Path)
		if _, err := os.Stat(file.Path); err != nil {
			return c.Errorf(key+".path", "%w (a relative path starts at the configuration file's folder)", err)
		}
		file.Type = strings.TrimSpace(file.Type)
		if kind, known := routefile.ParseKind(file.Type); !known && file.Type != "" {
			return c.Errorf(key+".type", "%q is not known: use unicast, blackhole, unreachable or prohibit", file.Type)
		} else if kind != routefile.Unicast && len(file.Via) > 0 {
			return c.Errorf(key+".type", "type and via both say what becomes of lines without a next hop: remove one")
		}
		if _, err := file.Options(); err != nil {
			return c.Errorf(key+".via", "%w", err)
		}
	}
	return nil
}
