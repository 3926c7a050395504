package routefile

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
)

// ipRoute is a route as `ip route show` prints it.
type ipRoute struct {
	destination string
	Target
	line, metric int
	ignored      bool
	withdraw     bool
	ipv6         bool // something on its lines shows that it is IPv6
}

// hostTypes are route types that forward nothing.
var hostTypes = []string{"local", "broadcast", "multicast", "anycast", "throw", "nat"}

var ipRouteWords = []string{"dev", "proto", "metric", "nexthop", "nhid", "scope", "table", "pref", "inet6", "onlink"}

func isIPRoute(words []string) bool {
	if c := words[0][0]; c >= '0' && c <= '9' && len(words) < 3 {
		return false
	}
	_, typed := ParseKind(words[0])
	return typed && len(words) > 1 || words[0] == "default" || slices.Contains(hostTypes, words[0]) && len(words) > 1 ||
		slices.ContainsFunc(words, func(w string) bool { return slices.Contains(ipRouteWords, w) })
}

// readIPRoute reads a line, and leaves the route open for nexthop lines.
func (r *textReader) readIPRoute(words []string, withdraw bool) error {
	route := r.multipath
	if words[0] != "nexthop" {
		route = &ipRoute{line: r.line, withdraw: withdraw, ignored: slices.Contains(hostTypes, words[0])}
		var typed bool
		if route.Kind, typed = ParseKind(words[0]); typed || route.ignored {
			words = words[1:]
		}
		if route.destination, words = words[0], words[1:]; route.destination != "default" {
			if _, err := ParsePrefix(route.destination); err != nil {
				return err
			}
		}
	} else if route == nil {
		return errors.New("a nexthop line without a route before it")
	}
	if err := route.readAttributes(words); err != nil {
		return err
	}
	r.multipath = route
	return nil
}

func (route *ipRoute) readAttributes(words []string) error {
	var hop NextHop
	endHop := func() {
		// Another host's interface names matter only where an address is not enough.
		if hop.Addr.IsValid() && !hop.Addr.IsLinkLocalUnicast() {
			hop.Interface = ""
		}
		if route.Kind == Unicast && (hop.Addr.IsValid() || hop.Interface != "") && len(route.NextHops) <= MaxNextHops {
			route.NextHops = append(route.NextHops, hop)
		}
		hop = NextHop{}
	}
	for i := 0; i < len(words); i++ {
		key, value := words[i], ""
		if i+1 < len(words) {
			value = words[i+1]
		}
		var err error
		switch key {
		case "nexthop":
			endHop()
			continue
		case "via":
			otherFamily := (value == "inet6" || value == "inet") && i+2 < len(words)
			if otherFamily {
				i, value = i+1, words[i+2]
			}
			var gateway NextHop
			gateway, err = ParseNextHop(value)
			hop.Addr, route.ipv6 = gateway.Addr, route.ipv6 || gateway.Addr.Is6() && !otherFamily
		case "dev":
			hop.Interface = value
		case "weight":
			var weight uint64
			weight, err = strconv.ParseUint(value, 10, 16)
			hop.Weight = uint16(weight)
		case "metric":
			route.metric, err = strconv.Atoi(value)
		case "pref":
			route.ipv6 = true
		case "table":
			route.ignored = route.ignored || value != "main"
		case "from", "tos", "dsfield", "encap":
			return fmt.Errorf("a route with %q cannot be forwarded by its destination alone: remove the line", key)
		default:
			if _, err := netip.ParseAddr(key); err == nil && (i == 0 || words[i-1] != "src") {
				return fmt.Errorf("%q needs \"via\" before it", key)
			}
			continue
		}
		if err != nil {
			return fmt.Errorf("%s %q is not valid", key, clip(value))
		}
		i++
	}
	endHop()
	return nil
}

// endMultipath adds the open route, unless one with a lower metric came before.
func (r *textReader) endMultipath() error {
	route := r.multipath
	if r.multipath = nil; route == nil || route.ignored {
		return nil
	}
	if route.destination == "default" {
		if route.destination = "0.0.0.0/0"; route.ipv6 {
			route.destination = "::/0"
		}
	}
	prefix, err := r.prefix(route.destination)
	// The kernel lists the routes of a prefix together, the best first.
	if prefix == r.lastIPRoute && route.metric > r.lastMetric && !route.withdraw {
		return nil
	}
	r.lastIPRoute, r.lastMetric = prefix, route.metric
	var target uint32
	noGateway := !slices.ContainsFunc(route.NextHops, func(n NextHop) bool { return n.Addr.IsValid() })
	switch {
	case err != nil || route.withdraw:
	case route.Kind == Unicast && noGateway && (len(route.NextHops) == 0 || len(r.opts.Via) > 0):
		target, err = r.defaultTarget(prefix)
	default:
		target, err = r.intern(route.Target)
	}
	if err == nil {
		err = r.add(prefix, target)
	}
	if err != nil {
		return fmt.Errorf("%s:%d: %w", r.name, route.line, err)
	}
	return nil
}
