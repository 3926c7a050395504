package audit

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/dataplane"
)

// setting is the sysctl net.FAMILY.conf.LINK.KEY.
type setting struct{ family, link, key string }

// value is 0 for one that does not exist.
func (s setting) value() int {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/sys/net/%s/conf/%s/%s", s.family, s.link, s.key))
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}

func (s setting) String() string {
	return fmt.Sprintf("net.%s.conf.%s.%s", s.family, strings.ReplaceAll(s.link, ".", "/"), s.key)
}

// shared is what is read once for all ports.
type shared struct {
	forwarding4, forwarding6, proxyARP, proxyNDP bool
	rpFilter                                     int
	proxyEntries                                 map[int]bool // by link
	// routers has the links on which a daemon listens for router solicitations.
	routers           map[string]bool
	errorsFromInbound bool
}

func readShared() shared {
	on := func(family, key string) bool { return setting{family, "all", key}.value() != 0 }
	all := shared{
		on("ipv4", "forwarding"), on("ipv6", "forwarding"), on("ipv4", "proxy_arp"), on("ipv6", "proxy_ndp"),
		setting{"ipv4", "all", "rp_filter"}.value(), map[int]bool{}, map[string]bool{}, false,
	}
	inbound, _ := os.ReadFile("/proc/sys/net/ipv4/icmp_errors_use_inbound_ifaddr")
	all.errorsFromInbound = strings.TrimSpace(string(inbound)) == "1"
	entries, _ := netlink.NeighProxyList(0, netlink.FAMILY_V4)
	for _, e := range entries {
		all.proxyEntries[e.LinkIndex] = true
	}
	const allRouters = "ff020000000000000000000000000002"
	groups, _ := os.ReadFile("/proc/net/igmp6")
	for line := range strings.Lines(string(groups)) {
		if fields := strings.Fields(line); len(fields) > 2 && fields[2] == allRouters {
			all.routers[fields[1]] = true
		}
	}
	return all
}

// readSettings follows a port's own sysctls, and names those that its set-up needs.
func (r *Report) readSettings(c *config.Config, link kernel.Link, all shared) []conflict {
	v4 := func(key string) setting { return setting{"ipv4", link.Name, key} }
	v6 := func(key string) setting { return setting{"ipv6", link.Name, key} }
	port := Port{IPv6: dataplane.Family{Ignored: v6("disable_ipv6").value() != 0}}
	port.IPv4.LinuxForwards, port.IPv6.LinuxForwards = v4("forwarding").value() != 0, all.forwarding6 || v6("force_forwarding").value() != 0
	port.IPv4.ErrorsFromInbound = all.errorsFromInbound
	if mtu := v6("mtu").value(); mtu < link.MTU {
		port.IPv6.MTU = mtu
	}
	// With forwarding off everywhere, Carom is meant to forward in Linux's place.
	if port.IPv4.Ignored = !port.IPv4.LinuxForwards && all.forwarding4; port.IPv4.Ignored {
		r.Notices = append(r.Notices,
			problem.PortIgnoresIPv4.Of(link.Name,
				"IPv4 from %s is not forwarded, as in Linux; if it should be, run `sysctl %s=1`", link.Name,
				v4("forwarding")))
	}
	r.Ports[link.Name] = port

	if !port.IPv4.LinuxForwards && (all.proxyARP || v4("proxy_arp").value() != 0 || v4("proxy_arp_pvlan").value() != 0 || all.proxyEntries[link.Index]) {
		r.problem(problem.LinuxMustForward, link.Name, "Linux answers proxy ARP on %s only while it forwards; %s",
			link.Name, Forwarding(c, forward4(link.Name)))
	}
	if v6("forwarding").value() == 0 && !port.IPv6.Ignored {
		if all.proxyNDP || v6("proxy_ndp").value() != 0 {
			r.problem(problem.LinuxMustForward, link.Name,
				"Linux answers proxy neighbour discovery on %s only while it forwards; %s",
				link.Name, Forwarding(c, Forward6))
		}
		if all.routers[link.Name] || hasAdvertised(link) {
			r.problem(problem.LinuxMustForward, link.Name,
				"Linux tells the hosts on %s that it is no router, "+
					"so they drop the default route that is advertised there; run `sysctl %s=1`",
				link.Name, v6("forwarding"))
		}
	}
	const strict = 1
	if max(all.rpFilter, v4("rp_filter").value()) == strict {
		return []conflict{{what: "the strict reverse-path rule of " + v4("rp_filter").String(), ports: []string{link.Name}, witnessed: true}}
	}
	return nil
}

var sentAdvertisements = regexp.MustCompile(`Icmp6OutRouterAdvertisements\s+[1-9]`)

func hasAdvertised(link kernel.Link) bool {
	counters, _ := os.ReadFile("/proc/net/dev_snmp6/" + link.Name)
	return sentAdvertisements.Match(counters)
}

// needForwarding names the sysctls without which Linux drops what a link is left to it for.
func (r *Report) needForwarding(c *config.Config, link kernel.Link, what string) {
	v4, v6 := setting{"ipv4", link.Name, "forwarding"}.value() != 0, setting{"ipv6", "all", "forwarding"}.value() != 0
	for _, family := range []struct {
		is4, on bool
		sysctl  string
	}{{true, v4, forward4(link.Name)}, {false, v6, Forward6}} {
		if !family.on && slices.ContainsFunc(link.Addrs, func(a kernel.Addr) bool { return a.Addr().Is4() == family.is4 && !a.Addr().IsLinkLocalUnicast() }) {
			r.problem(problem.LinuxMustForward, link.Name,
				"interface %s: %s is left to Linux, which does not forward; %s",
				link.Name, what, Forwarding(c, family.sysctl))
		}
	}
}
