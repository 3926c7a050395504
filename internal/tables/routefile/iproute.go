package routefile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// ipRoute is a route as `ip route show` prints it.
type ipRoute struct {
	destination string
	Target
	rank
	line     int
	action   action
	kind     string // the type, as ip names it
	table    string
	selector string // an attribute that makes the destination not enough
	foreign  string // an attribute that Linux does not have
	dead     int    // next hops that the kernel does not use
	object   bool   // it refers to a next-hop object
	ipv6     bool   // something on its lines shows that it is IPv6
}

// routeTypes are in the order of the numbers that `ip -N` prints for them.
var routeTypes = []string{"none", "unicast", "local", "broadcast", "anycast", "multicast", "blackhole", "unreachable", "prohibit", "throw", "nat", "xresolve"}

func routeType(word string) (string, bool) {
	if n, err := strconv.Atoi(word); err == nil && n > 0 && n < len(routeTypes) {
		return routeTypes[n], true
	}
	word = strings.ToLower(word)
	return word, slices.Contains(routeTypes[1:], word)
}

func isIPRouteWord(word string) bool {
	switch word {
	case "dev", "proto", "metric", "nexthop", "nhid", "nh_info", "scope", "table", "pref", "inet6", "onlink", "src", "tos", "dsfield", "from",
		"realm", "realms", "mtu", "advmss", "window", "rtt", "rttvar", "ssthresh", "cwnd", "initcwnd", "initrwnd", "hoplimit", "reordering",
		"features", "rto_min", "quickack", "congctl", "fastopen_no_cookie", "dead", "linkdown", "offload", "trap", "rt_offload", "rt_trap",
		"rt_offload_failed", "notify", "expires", "encap", "weight":
		return true
	}
	return false
}

func isIPRoute(words []string) bool {
	if c := words[0][0]; c > '9' {
		if _, typed := routeType(words[0]); typed && len(words) > 1 || words[0] == "default" {
			return true
		}
	}
	return slices.ContainsFunc(words, isIPRouteWord)
}

// continuesRoute reports whether a line that starts so belongs to the route before it.
func continuesRoute(word string) bool { return word == "nexthop" || word == "nh_info" }

// readIPRoute reads a line, and leaves the route open for nexthop lines.
func (r *textReader) readIPRoute(words []string, act action) error {
	route := r.multipath
	switch {
	case !continuesRoute(words[0]):
		route = &ipRoute{line: r.line, action: act}
		if kind, typed := routeType(words[0]); typed && len(words) > 1 {
			route.kind, words = kind, words[1:]
		}
		if route.destination, words = words[0], words[1:]; route.destination != "default" {
			if _, err := ParsePrefix(route.destination); err != nil {
				return err
			}
		}
	case route == nil && r.bare.line == 0:
		return errors.New("a nexthop line without a route before it")
	case route == nil:
		route = &ipRoute{line: r.bare.line, action: r.bare.action, destination: r.bare.prefix.String()}
		r.bare.line = 0
	}
	if err := route.readAttributes(words); err != nil {
		return err
	}
	r.multipath = route
	return nil
}

func (route *ipRoute) addHop(hop NextHop, dead bool) {
	// Another host's interface names matter only where an address is not enough.
	if hop.Addr.IsValid() && !hop.Addr.IsLinkLocalUnicast() {
		hop.Interface = ""
	}
	same := slices.IndexFunc(route.NextHops, func(n NextHop) bool { return n.Addr == hop.Addr && n.Interface == hop.Interface })
	switch {
	case dead:
		route.dead++
	case !hop.Addr.IsValid() && hop.Interface == "" || len(route.NextHops) > MaxNextHops:
	case same >= 0:
		n := &route.NextHops[same]
		n.Weight = uint16(min(int(max(n.Weight, 1))+int(max(hop.Weight, 1)), math.MaxUint16))
	default:
		route.NextHops = append(route.NextHops, hop)
	}
}

var preferences = map[string]int8{"high": -1, "low": 1}

func (route *ipRoute) readAttributes(words []string) error {
	var hop NextHop
	dead, repeated := false, false
	for i := 0; i < len(words); i++ {
		key, value := words[i], ""
		if i+1 < len(words) {
			value = words[i+1]
		}
		if repeated && key != "nexthop" {
			continue
		}
		var err error
		var n uint64
		switch key {
		case "nexthop", "nh_info":
			route.addHop(hop, dead)
			hop, dead = NextHop{}, false
			// With -d, a next-hop object is described again.
			repeated = key == "nh_info" && len(route.NextHops)+route.dead > 0
			continue
		case "dead":
			dead = true
			continue
		case "via":
			otherFamily := (value == "inet6" || value == "inet") && i+2 < len(words)
			if otherFamily {
				i, value = i+1, words[i+2]
			}
			var gateway NextHop
			gateway, err = ParseNextHop(value)
			hop.Addr, route.ipv6 = gateway.Addr, route.ipv6 || gateway.Addr.Is6() && !otherFamily && !route.object
			hop.Interface = cmp.Or(hop.Interface, gateway.Interface)
		case "dev":
			hop.Interface = value
		case "weight":
			n, err = strconv.ParseUint(value, 10, 16)
			hop.Weight = uint16(n)
		case "metric", "preference", "priority":
			n, err = strconv.ParseUint(strings.Replace(value, "-1", "4294967295", 1), 10, 32) // as older versions print the highest
			route.metric = uint32(n)
		case "pref":
			route.ipv6, route.preference = true, preferences[value]
		case "table":
			route.table = value
		case "cost", "distance", "capacity", "bandwidth":
			route.foreign = key
		case "nhid":
			route.object = true
		case "src", "proto", "scope", "realm", "realms":
			route.ipv6 = route.ipv6 || key == "src" && strings.Contains(value, ":")
		case "from", "tos", "dsfield", "encap":
			route.selector = key
		default:
			if _, err := netip.ParseAddr(key); err == nil && route.selector == "" {
				return fmt.Errorf("%q needs \"via\" before it", key)
			}
			continue
		}
		if err != nil && route.selector == "" {
			return fmt.Errorf("%s %q is not valid", key, clip(value))
		}
		i++
	}
	route.addHop(hop, dead)
	return nil
}

// endRoute adds the route that was left open for nexthop lines.
func (r *textReader) endRoute() (err error) {
	now := r.line
	if bare := r.bare; bare.line > 0 {
		r.line, r.bare.line = bare.line, 0
		var target uint32
		if target, err = r.defaultTarget(bare.prefix); err == nil {
			err = r.overrule(bare.prefix, target)
		}
	} else if route := r.multipath; route != nil {
		r.line, r.multipath = route.line, nil
		err = r.addIPRoute(route)
	}
	if err != nil {
		err = r.errorf("%v", err)
	}
	r.line = now
	return err
}

// addIPRoute gives a route the meaning that it has to Linux.
func (r *textReader) addIPRoute(route *ipRoute) error {
	if route.foreign != "" {
		r.note(fmt.Sprintf("%q is not an attribute of `ip route`, and is ignored", route.foreign))
	}
	var forwards bool
	switch route.Kind, forwards = ParseKind(cmp.Or(route.kind, "unicast")); {
	case route.table != "" && route.table != "main" && route.table != "254":
		r.note("routes of other tables than main are left out")
		return nil
	case !forwards:
		r.note("local, broadcast and multicast routes are left out")
		return nil
	case route.selector != "":
		return fmt.Errorf("a route with %q cannot be forwarded by its destination alone: remove it", route.selector)
	case route.Kind != Unicast:
		route.NextHops = nil
	case route.dead > 0:
		if r.note("dead next hops are left out, as Linux does not use them"); len(route.NextHops) == 0 && route.action != withdraw {
			return nil
		}
	case route.object && len(route.NextHops) == 0 && len(r.opts.Via) == 0 && !r.opts.NoNextHops && route.action != withdraw:
		return errors.New("the route has only an nhid and no next hop: set the sysctl net.ipv4.nexthop_compat_mode to 1, and list the routes again")
	}
	if route.destination == "default" {
		if route.destination = "0.0.0.0/0"; route.ipv6 {
			route.destination = "::/0"
		}
	}
	prefix, err := r.prefix(route.destination)
	var target uint32
	if err == nil && route.action != withdraw {
		target, err = r.resolve(prefix, route.Target)
	}
	switch {
	case err != nil:
		return err
	case route.action == withdraw:
		return r.overrule(prefix, withdrawn)
	case route.action == announce:
		return r.offer(prefix, ranked{route.rank, target}, lastWins)
	}
	return r.offer(prefix, ranked{route.rank, target}, firstWins)
}

// resolve returns the id of a target, for which via stands in if it has no gateway.
func (r *textReader) resolve(prefix netip.Prefix, t Target) (uint32, error) {
	noGateway := !slices.ContainsFunc(t.NextHops, func(n NextHop) bool { return n.Addr.IsValid() })
	if t.Kind == Unicast && noGateway && (len(t.NextHops) == 0 || len(r.opts.Via) > 0) {
		return r.defaultTarget(prefix)
	}
	return r.intern(t)
}
